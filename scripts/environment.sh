# Sourced by the other scripts: `prepare EXTRA` installs the checkout into .venv, once per extra.
root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
venv="$root/.venv"

find_python() {
    local candidate
    for candidate in "${PYTHON:-python3}" python python3.14 python3.13 python3.12 python3.11; do
        if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$candidate"
            return
        fi
    done
    echo "jaxphase needs Python 3.11 or later; set PYTHON to one." >&2
    return 1
}

prepare() {
    local extra=${1:-} python wanted
    local stamp="$venv/.installed-${extra:-base}"
    wanted="$root $(cksum <"$root/pyproject.toml")"
    if [ -x "$venv/bin/python" ] && [ "$(cat "$stamp" 2>/dev/null)" = "$wanted" ]; then
        return
    fi
    if ! "$venv/bin/python" -m pip --version >/dev/null 2>&1; then
        python=$(find_python)
        "$python" -m venv --clear "$venv"
    fi
    echo "Installing jaxphase into $venv ..." >&2
    # Python compiles the few modules that it imports sooner than pip compiles them all.
    local bytecode=--no-compile
    [ -z "${PYTHONDONTWRITEBYTECODE:-}" ] || bytecode=--compile
    # ml_dtypes 0.7.0, which JAX brings, adds two seconds to every start.
    # A release of heyoka with no wheel for this machine would need its C++ libraries.
    "$venv/bin/python" -m pip install --quiet --prefer-binary "$bytecode" \
        --editable "$root${extra:+[$extra]}" "ml_dtypes!=0.7.0" >&2
    echo "$wanted" >"$stamp"
}
