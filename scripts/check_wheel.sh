#!/usr/bin/env bash
# Builds the wheel, installs it in a new environment outside the checkout, and uses that copy.
#
#   scripts/check_wheel.sh          borrows the dependencies from .venv, and compares briefly
#   scripts/check_wheel.sh --full   installs everything afresh, from the wheel and from git's HEAD,
#                                   and runs the whole comparison in each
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

# install ENVIRONMENT PIP_ARGUMENT...
install() {
    "$python" -m venv --without-pip "$1"
    "$python" -m pip --python "$1/bin/python" install --quiet "${@:2}"
}

# Python reads no .pth file in a folder that a .pth file names, so the editable copy stays out.
borrow_dependencies() {
    local where='import sysconfig; print(sysconfig.get_path("purelib"))'
    "$python" -c "$where" >"$("$1/bin/python" -c "$where")/borrowed.pth"
}

# use ENVIRONMENT COMPARE_ARGUMENT...
use() (
    cd "$(mktemp -d "$scratch/work-XXXXXX")"
    "$1/bin/python" -c 'import fedepo, sys; sys.exit(not fedepo.__file__.startswith(sys.prefix))' ||
        fail "$1 does not import its own copy of fedepo"
    "$1/bin/fedepo" run digits --out run
    "$1/bin/fedepo" compare digits --out comparison "${@:2}"
    "$1/bin/fedepo" fit "$checkout/examples/credit.csv" --label Status --client Job --out fit \
        --set engine.backend=local
    "$1/bin/fedepo" predict fit "$checkout/examples/credit.csv" --out predictions.csv
    for file in predictions.csv run/{summary.json,model.safetensors,report.html} comparison/report.html; do
        [ -s "$file" ] || fail "the installed copy wrote no $file"
    done
)

"$python" -m pip wheel --quiet --no-deps --wheel-dir "$scratch" .
wheel=$(echo "$scratch"/fedepo-*.whl)
check_contents

if [ "$*" = --full ]; then
    for source in "$wheel" "git+file://$checkout"; do
        install "$scratch/env" "$source"
        use "$scratch/env"
        rm -rf "$scratch/env" # with CUDA's libraries, each takes several gigabytes
    done
    echo "The wheel and the install from git both work."
else
    install "$scratch/env" --no-deps "$wheel"
    borrow_dependencies "$scratch/env"
    use "$scratch/env" --algorithms epo-al-plus,fedavg --seeds 1 \
        --set rounds=30 --set engine.backend=local
    echo "The wheel works."
fi
