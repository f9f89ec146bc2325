#!/usr/bin/env bash
# Sets up .venv, then sets a fair model against a pooled one on rows that neither has seen.
set -euo pipefail
cd "$(dirname "$0")/.."
scripts/setup.sh
exec .venv/bin/python scripts/demo.py
