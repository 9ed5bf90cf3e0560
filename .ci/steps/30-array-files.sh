#!/usr/bin/env bash
# Array files that today's astropy, NumPy, SciPy, pandas, hdf5storage and Octave write, and astropy on ours.
set -euo pipefail
apt_install octave
cargo test --workspace --tests tests::formats -- --ignored
