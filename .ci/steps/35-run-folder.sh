#!/usr/bin/env bash
# astropy and pandas open every file of a run folder, and the manual's example of that works.
set -euo pipefail
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
"$DARKHOLE" run experiments/tests/command_line/small.ron --quiet --out "$work/run" \
    --set 'estimator=IntensityEkf(learn: [Gains])' --set 'instrument.bands_nm=[620, 650]'
sed -n '/^```python$/,/^```$/{/^```/!p}' docs/run-folder.md >"$work/example.py"
cd "$work"
cat example.py - <<'PYTHON' | python3 -W error::UserWarning -
from pathlib import Path

import numpy as np

for path in Path("run").rglob("*.fits"):
    with fits.open(path) as images:
        images.verify("exception")
        assert all(image.data.size for image in images), path
for path in Path("run").glob("*.csv"):
    pd.read_csv(path)

assert len(list(Path("run/frames").iterdir())) == history.frames.iloc[-1]
last = fits.open(f"run/iterations/{history.iteration.iloc[-1]:06}.fits")
assert np.array_equal(field, last["FIELD"].data[0, 0] + 1j * last["FIELD"].data[0, 1])
assert np.isclose(2 * np.mean(last["TRUE_FIELD"].data ** 2), history.contrast_true.iloc[-1], rtol=1e-9, atol=0)
rate = fits.getheader("run/layout.fits")["PEAKRATE"] * fits.getheader("run/frames/000000.fits")["EXPTIME"]
both_bands = (counts + fits.getdata("run/frames/000001.fits"))[hole].mean() / 2 / rate
assert np.isclose(both_bands, history.contrast_measured[0], rtol=1e-5, atol=0)
assert fits.getdata("run/incoherent.fits", "UNCERTAINTY").shape == (2, 13, 33)
PYTHON
