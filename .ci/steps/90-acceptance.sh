#!/usr/bin/env bash
# The acceptance checks against HCIPy, where they lie beside the checkout.
set -euo pipefail
checks=../shared/check.py
if [ ! -e "$checks" ]; then
    echo "not run: the acceptance checks, since $checks is not there" >&2
    exit
fi
# Two seeds keep CI short.
python3 "$checks" "$DARKHOLE" --seeds 1 2
