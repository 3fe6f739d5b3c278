#!/usr/bin/env bash
# Test what differs on other machines, in a second environment: the series of ArviZ that .venv
# does not have, and no pymetis. OTHER_PYTHON chooses the interpreter; ArviZ 1.x needs 3.12 or later.
set -euo pipefail
source "$(dirname "$0")/environment.sh"
prepare "[test]"

arviz=$(python -c 'from importlib.metadata import version
print("arviz>=1" if version("arviz").startswith("0.") else "arviz<1")')
interpreter=$(PYTHON="${OTHER_PYTHON:-${PYTHON:-}}" find_python 12)
other=$(mktemp -d)
trap 'rm -rf "$other"' EXIT

export UV_SYSTEM_CERTS=1
python -m uv venv --quiet --python "$interpreter" "$other"
python -m uv pip install --quiet --python "$other" --only-binary :all: \
    --requirement pyproject.toml "$arviz" hypothesis pytest
python -m uv pip uninstall --quiet --python "$other" pymetis

export PATH="$other/bin:$other/Scripts:$PATH"
echo "$(python --version), $arviz, no pymetis"
OPENBLAS_NUM_THREADS=1 python -m pytest -q tests/results/test_arviz.py tests/linalg/test_ordering.py "$@"
