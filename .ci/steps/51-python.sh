#!/usr/bin/env bash
# The Python package, as a wheel that is built here and installed.
set -euo pipefail
wheels=$(mktemp -d)
trap 'rm -rf "$wheels"' EXIT
# The bindings do no heavy work, and build much sooner unoptimised.
settings=()
for crate in pyo3 pyo3-ffi numpy darkhole-python; do
    settings+=(--config "profile.dev.package.$crate.opt-level=0")
done
maturin build --profile dev "${settings[@]}" --compatibility linux --out "$wheels"
pip install --quiet --force-reinstall --no-deps "$wheels"/*.whl
ruff format --check python examples/python
mypy --strict python/darkhole
python3 -m mypy.stubtest darkhole._native
pytest --quiet python/tests
