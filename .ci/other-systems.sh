#!/usr/bin/env bash
# The code compiles with the oldest Rust that it claims, and without a warning for Windows and for Apple's processors,
# where nothing is linked or run. The vector code's own test runs for 64-bit ARM, under emulation.
set -euo pipefail
checked=(x86_64-pc-windows-msvc aarch64-apple-darwin)
emulated=aarch64-unknown-linux-gnu
target=${CARGO_TARGET_DIR:-$PWD/target}

oldest=$(sed -n 's/^rust-version = "\(.*\)"/\1/p' Cargo.toml)
[ -d "$target/rust-$oldest" ] || micromamba create --yes --quiet --prefix "$target/rust-$oldest" --channel conda-forge "rust=$oldest.0"
PATH=$target/rust-$oldest/bin:$PATH CARGO_TARGET_DIR=$target/oldest cargo check --workspace --locked

are_installed() {
    for system; do [ -d "$(rustc --print target-libdir --target "$system")" ] || return; done
}
if ! are_installed "${checked[@]}" $emulated; then
    # `rustup target add` is one way to them. conda-forge has them too, each for one version of the compiler.
    version=1.94.0
    toolchain=$target/rust-$version
    packages=("${checked[@]/#/rust-std-}" rust-std-$emulated rust)
    [ -d "$toolchain/lib/rustlib/$emulated" ] ||
        micromamba create --yes --quiet --prefix "$toolchain" --channel conda-forge "${packages[@]/%/=$version}"
    export PATH=$toolchain/bin:$PATH
fi
export CARGO_TARGET_DIR=$target/other-systems

# The Python package's build script looks for an interpreter of the target system.
cargo clippy --workspace --exclude darkhole-python "${checked[@]/#/--target=}" -- --deny warnings

# The module is made a crate of its own. It takes only two names from faer, which would take minutes to compile.
apt_install qemu-user gcc-aarch64-linux-gnu libc6-dev-arm64-cross
crate=$CARGO_TARGET_DIR/lanes
mkdir -p "$crate/src"
cp Cargo.lock "$crate"
cat >"$crate/Cargo.toml" <<TOML
[workspace]
[package]
name = "lanes"
edition = "2024"
[dependencies]
$(grep '^num-complex =' Cargo.toml)
$(grep '^pulp =' Cargo.toml)
TOML
cat >"$crate/src/lib.rs" <<RUST
#![allow(unused)]
extern crate self as faer;
use num_complex::{Complex32 as c32, Complex64 as c64};
#[path = "$PWD/optics/src/lanes/mod.rs"]
mod lanes;
RUST
export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_LINKER=aarch64-linux-gnu-gcc
export CARGO_TARGET_AARCH64_UNKNOWN_LINUX_GNU_RUNNER='qemu-aarch64 -L /usr/aarch64-linux-gnu'
cargo test --manifest-path "$crate/Cargo.toml" --lib --target $emulated
