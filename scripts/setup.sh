#!/usr/bin/env bash
# Creates .venv and installs fedepo into it, with the extras named in $1 (such as "test").
# It does nothing when they are installed already and pyproject.toml has not changed.
set -euo pipefail
cd "$(dirname "$0")/.."

extras=${1:-}
stamp=.venv/installed-${extras:-base}
if cmp -s pyproject.toml "$stamp"; then exit 0; fi

python=${PYTHON:-python3}
if ! "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))'; then
    echo "fedepo needs Python 3.11 or newer. Name one in \$PYTHON." >&2
    exit 1
fi
[ -x .venv/bin/pip ] || "$python" -m venv .venv
echo "Installing fedepo into .venv. Torch is large, so the first time takes a few minutes." >&2
.venv/bin/pip install --quiet --editable ".${extras:+[$extras]}"
cp pyproject.toml "$stamp"
