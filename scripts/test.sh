#!/usr/bin/env bash
# Lint, check types and run the tests. Arguments go to pytest: `-m slow` runs the long checks.
set -euo pipefail
source "$(dirname "$0")/environment.sh"
prepare "[test]"

ruff check .
ruff format --check --quiet .
mypy
OPENBLAS_NUM_THREADS=1 python -m pytest --numprocesses auto --maxprocesses 4 --dist loadfile -q "$@"
