#!/usr/bin/env bash
# The reference of settings has every plugin. `cargo xtask snapshots` brings it up to date.
set -euo pipefail
"$DARKHOLE" list --markdown | diff docs/settings.md -
