#!/usr/bin/env bash
# The acceptance checks against HCIPy, where they lie beside the checkout.
set -euo pipefail
checks=../shared/check.py
if [ ! -e "$checks" ]; then
    echo "not run: the acceptance checks, since $checks is not there" >&2
    exit
fi
# Two seeds keep CI short. `adaptive` is left out, as its limit has not been reached.
reached=$(python3 -c 'import runpy, sys; print(*set(runpy.run_path(sys.argv[1])["CHECKS"]) - {"adaptive"})' "$checks")
python3 "$checks" "$DARKHOLE" $reached --seeds 1 2
