#!/usr/bin/env bash
# The acceptance checks against HCIPy, where they lie beside the checkout.
set -euo pipefail
checks=../shared/check.py
if [ ! -e "$checks" ]; then
    echo "not run: the acceptance checks, since $checks is not there" >&2
    exit
fi
# One seed keeps CI short, as does leaving out the checks that take a minute. Two run at a time.
PYTHONPATH=$(dirname "$checks") python3 -c 'import check; print(*reversed(check.CHECKS), sep="\n")' |
    grep -vx -e deep -e adaptive -e planet -e maintain |
    xargs --replace --max-procs 2 python3 "$checks" "$DARKHOLE" {} --seeds 1
# The trials that take seconds.
printf '%s\n' white-light restart back-off dither honest-goal diagnosis own-jacobian |
    xargs --replace --max-procs 2 python3 "$(dirname "$checks")/trials.py" "$DARKHOLE" {} --seeds 1
# Benches that fail, and files that mislead.
printf '%s\n' mishaps true-planets stray-light honest-end next-morning blink right-files |
    xargs --replace --max-procs 2 python3 "$(dirname "$checks")/bad_days.py" "$DARKHOLE" {} --seeds 1
python3 "$(dirname "$checks")/fitting.py" "$DARKHOLE" behind-adaptive-optics --seeds 1
