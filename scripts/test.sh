#!/usr/bin/env bash
# Sets up .venv and runs the tests, in two processes. Arguments go to pytest; -n 0 is one process.
set -euo pipefail
cd "$(dirname "$0")/.."
scripts/setup.sh test
export OMP_NUM_THREADS=1 # idle threads spin, and would take the other process's core
set -- --numprocesses 2 --dist loadfile "$@"
# Where the network cannot be left, the tests that need that skip themselves.
if .venv/bin/python scripts/loopback.py true; then
    exec .venv/bin/python scripts/loopback.py .venv/bin/python -m pytest "$@"
fi
exec .venv/bin/python -m pytest "$@"
