#!/usr/bin/env bash
# Fit the UK gas series by HMC and by Laplace, compare them and forecast. Files go to demo_output/.
set -euo pipefail
source "$(dirname "$0")/environment.sh"
prepare ""

MPLBACKEND=Agg python scripts/examples/uk_gas.py "${1:-demo_output}"
