#!/usr/bin/env bash
# Fields and Jacobians against HCIPy's.
set -euo pipefail
python3 -m pytest --quiet -p no:cacheprovider xtask/peer
mypy --strict --ignore-missing-imports xtask/peer/twin.py xtask/peer/timing.py xtask/peer/fit_timing.py
