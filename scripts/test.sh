#!/usr/bin/env bash
# Sets up .venv and runs the tests. Arguments go to pytest.
set -euo pipefail
cd "$(dirname "$0")/.."
scripts/setup.sh test
# Where the network cannot be left, the tests that need that skip themselves.
if .venv/bin/python scripts/loopback.py true; then
    exec .venv/bin/python scripts/loopback.py .venv/bin/python -m pytest "$@"
fi
exec .venv/bin/python -m pytest "$@"
