#!/usr/bin/env bash
# Installs the wheel, and git's HEAD by its URL, each in a new environment outside the checkout,
# and uses both copies.
#
#   scripts/check_wheel.sh          borrows the dependencies from .venv, and compares briefly
#   scripts/check_wheel.sh --full   installs the dependencies afresh, and runs the whole comparison
set -euo pipefail
cd "$(dirname "$0")/.."

case "$*" in
    "" | --full) ;;
    *) sed -n '2,6s/^# \{0,1\}//p' "$0" >&2; exit 2 ;;
esac
checkout=$PWD
python=$checkout/.venv/bin/python
[ -x "$python" ] || scripts/setup.sh
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
unset PYTHONPATH

fail() {
    echo "check_wheel: $*" >&2
    exit 1
}

check_contents() {
    local listing file templates
    listing=$("$python" -m zipfile --list "$wheel" | cut -d ' ' -f 1)
    templates=$(find fedepo/report -type f ! -name '*.py' ! -name '*.pyc')
    [ -n "$templates" ] || fail "fedepo/report holds no templates"
    for file in fedepo/py.typed $templates $(printf 'fedepo/%s\n' scenarios/*.toml); do
        grep -qxF "$file" <<<"$listing" || fail "the wheel lacks $file"
    done
    grep -q '\.dist-info/licenses/LICENSE$' <<<"$listing" || fail "the wheel lacks the licence"
}

# install NAME PIP_ARGUMENT...
install() {
    "$python" -m venv --without-pip "$scratch/$1"
    "$python" -m pip --python "$scratch/$1/bin/python" install --quiet --no-compile "${@:2}"
}

# borrow_dependencies NAME LENDING_PYTHON
# Python reads no .pth file in a folder that a .pth file names, so the editable copy stays out.
borrow_dependencies() {
    local where='import sysconfig; print(sysconfig.get_path("purelib"))'
    "$2" -c "$where" >"$("$scratch/$1/bin/python" -c "$where")/borrowed.pth"
}

written() {
    for file; do [ -s "$file" ] || fail "$PWD has no $file"; done
}

# fit_and_predict NAME
fit_and_predict() (
    cd "$scratch/$1"
    bin/python -c 'import fedepo, sys; sys.exit(not fedepo.__file__.startswith(sys.prefix))' ||
        fail "the environment \"$1\" does not import its own copy of fedepo"
    bin/fedepo fit "$checkout/examples/credit.csv" --label Status --client Job --out fit
    bin/fedepo predict fit "$checkout/examples/credit.csv" --out predictions.csv
    written fit/report.html predictions.csv
)

"$python" -m pip wheel --quiet --no-deps --wheel-dir "$scratch" .
wheel=$(echo "$scratch"/fedepo-*.whl)
check_contents

if [ "$*" = --full ]; then
    install wheel "$wheel"
    lender=$scratch/wheel/bin/python # with CUDA's libraries, a second torch takes gigabytes
    size=(--seeds 3)
else
    lender=$python
    install wheel --no-deps "$wheel"
    borrow_dependencies wheel "$lender"
    size=(--algorithms epo-al-plus,fedavg --seeds 1 --set rounds=30 --set engine.backend=local)
fi
install git --no-deps "git+file://$checkout"
borrow_dependencies git "$lender"

fit_and_predict wheel
fit_and_predict git
cd "$scratch/wheel"
bin/fedepo run digits --out run
bin/fedepo compare digits --out comparison "${size[@]}"
written run/{summary.json,model.safetensors,report.html} comparison/report.html
echo "The wheel and the install from git both work."
