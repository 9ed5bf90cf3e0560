#!/usr/bin/env bash
# The drivers against real software. Vendors' files are tested only where a variable names them.
set -euo pipefail
apt_install indi-bin iproute2

tests=()
if unshare --map-root-user --net true; then
    tests+=(real::indiserver)
else
    echo "not run: indiserver, since this machine allows no network namespace" >&2
fi
for vendor in ALPAO ZWO IMAGESTREAMIO; do
    variable=DARKHOLE_TEST_$vendor
    if [ -n "${!variable:-}" ]; then
        tests+=("real::${vendor,,}")
    else
        echo "not run: $vendor, since $variable is not set" >&2
    fi
done
if [ ${#tests[@]} -gt 0 ]; then
    cargo test --workspace --test hardware -- --ignored "${tests[@]}"
fi
