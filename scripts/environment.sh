# Sourced by the other scripts. `prepare EXTRAS` makes .venv, installs the checkout into it if
# pyproject.toml or the extras have changed, and activates it. PYTHON chooses the interpreter.

cd "$(dirname "${BASH_SOURCE[0]}")/.."

# `find_python N` prints an interpreter from Python 3.N to 3.14.
find_python() {
    for candidate in ${PYTHON:-} python3 python3.14 python3.13 python3.12 python3.11 python \
        "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.1[1-4].*/bin/python; do
        if "$candidate" -c "import sys; sys.exit(not (3, $1) <= sys.version_info[:2] <= (3, 14))" \
            2>/dev/null; then
            echo "$candidate"
            return
        fi
    done
    echo "This needs Python 3.$1 to 3.14. Set PYTHON to one." >&2
    return 1
}

prepare() {
    if [ ! -e .venv/pyvenv.cfg ]; then
        python=$(find_python 11)
        "$python" -m venv .venv
    fi
    for folder in bin Scripts; do
        if [ -d ".venv/$folder" ]; then export PATH="$PWD/.venv/$folder:$PATH"; fi
    done
    local stamp=".venv/installed$1"
    if ! cmp -s pyproject.toml "$stamp"; then
        echo "Installing pyspatial$1 into .venv" >&2
        python -m pip install --quiet --disable-pip-version-check --editable ".$1"
        cp pyproject.toml "$stamp"
    fi
}
