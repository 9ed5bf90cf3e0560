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

# The oldest NumPy that the package claims, on the tests that need no newer one through another library.
oldest=$(sed -n 's/^dependencies = \["numpy>=\(.*\)"\]/\1/p' pyproject.toml)
python3 -m venv "$wheels/oldest"
"$wheels/oldest/bin/pip" install --quiet --disable-pip-version-check "numpy==$oldest.*" pytest "$wheels"/*.whl
"$wheels/oldest/bin/pytest" --quiet python/tests/test_{loop,simulator,own_model}.py
