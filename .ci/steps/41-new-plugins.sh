#!/usr/bin/env bash
# `cargo xtask new` in a copy of the tree, and the tutorial's crate built against that copy: one build tests both.
set -euo pipefail
export CARGO_TARGET_DIR=${CARGO_TARGET_DIR:-$PWD/target}
copy=$(mktemp -d)
trap 'rm -rf "$copy"' EXIT
git ls-files -z | tar --null --files-from - -c | tar -x -C "$copy"

plugins=(estimator controller probes backend)
cargo build --workspace --bin xtask
for role in "${plugins[@]}"; do
    CARGO_MANIFEST_DIR=$copy/xtask "$CARGO_TARGET_DIR/debug/xtask" new "$role" "fresh-$role"
done

cd "$copy/examples/outside-crate"
cp ../../Cargo.lock .
# The Python package turns on these features; without them here, faer would be compiled again.
sed --in-place '/^\[dependencies\]/a num-traits = "0.2"' Cargo.toml
printf '%s\n' '[build-dependencies]' 'syn = { version = "3", features = ["extra-traits", "visit-mut"] }' >>Cargo.toml
# Other people's crates are reused from the workspace's build. Ours must be built again, so they are not optimised.
settings=()
for crate in $(sed -n '/^\[profile.dev.package\]/,$s/\.opt-level = 0//p' ../../Cargo.toml | grep -vx -e insta -e xtask) \
    darkhole darkhole-{error,arrays,linalg,core,optics,models,estimators,controllers,probes,folder,backends}; do
    settings+=(--config "profile.dev.package.$crate.opt-level=0")
done
cargo build "${settings[@]}"
mine=$CARGO_TARGET_DIR/debug/my-darkhole

small=(--set 'instrument=File("../benches/instrument.ron")' --set 'dark_hole=Rectangle(x: (3, 5), y: (2, 3))' --set stop.iterations=3)
for role in "${plugins[@]}"; do
    "$mine" list "Fresh${role^}" >/dev/null
    "$mine" run "../../experiments/recipes/fresh-$role.ron" "${small[@]}" --quiet
done
"$mine" sweep recipe.ron --seeds 2 --vary 'estimator=Fading(),Kalman()' "${small[@]}" --quiet
