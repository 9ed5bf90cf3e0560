#!/usr/bin/env bash
# The example benches, in Python and in Octave.
set -euo pipefail
apt_install octave
ruff check examples
mypy --strict examples/benches/bench.py
cargo test --workspace --test plugins -- --ignored process::the_example
