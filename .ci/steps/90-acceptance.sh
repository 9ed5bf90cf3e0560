#!/usr/bin/env bash
# The acceptance checks against HCIPy, where they lie beside the checkout.
set -euo pipefail
checks=../shared/check.py
if [ ! -e "$checks" ]; then
    echo "not run: the acceptance checks, since $checks is not there" >&2
    exit
fi
# Every check, on two seeds to keep CI short. The ratio of `adaptive` is a median, and needs its five.
others=$(python3 -c 'import runpy, sys; print(*set(runpy.run_path(sys.argv[1])["CHECKS"]) - {"adaptive"})' "$checks")
python3 "$checks" "$DARKHOLE" $others --seeds 1 2
python3 "$checks" "$DARKHOLE" adaptive
