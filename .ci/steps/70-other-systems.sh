#!/usr/bin/env bash
# The code and its tests compile without a warning for Windows and for Apple's processors. Nothing is linked or run.
set -euo pipefail
targets=(x86_64-pc-windows-msvc aarch64-apple-darwin)

is_installed() { [ -d "$(rustc --print target-libdir --target "$1")" ]; }
if ! is_installed "${targets[0]}" || ! is_installed "${targets[1]}"; then
    # `rustup target add` is one way to them. conda-forge has them too, each for one version of the compiler.
    version=1.94.0
    toolchain=${CARGO_TARGET_DIR:-$PWD/target}/rust-$version
    packages=("${targets[@]/#/rust-std-}" rust)
    [ -x "$toolchain/bin/cargo" ] ||
        micromamba create --yes --quiet --prefix "$toolchain" --channel conda-forge "${packages[@]/%/=$version}"
    export PATH=$toolchain/bin:$PATH
fi
# The Python package's build script looks for an interpreter of the target system.
cargo clippy --workspace --exclude darkhole-python --all-targets "${targets[@]/#/--target=}" \
    --target-dir "${CARGO_TARGET_DIR:-target}/other-systems" -- --deny warnings
