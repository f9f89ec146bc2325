#!/usr/bin/env bash
# Sets up .venv, then trains on the digits with EPO-AL, FedAvg and the subgradient method.
set -euo pipefail
cd "$(dirname "$0")/.."
scripts/setup.sh
exec .venv/bin/python scripts/demo.py
