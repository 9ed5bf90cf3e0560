"""Fitting an instrument from arrays."""

from pathlib import Path

import numpy as np
import pytest
from astropy import units

import darkhole

INSTRUMENT = {
    "wavelength_nm": 635,
    "pupil": {"diameter_mm": 5.5, "samples": 44, "aperture": "Circle()"},
    "mirrors": [{"actuators": 12, "pitch_um": 500}],
    "coronagraph": "Vortex(charge: 4)",
    "camera": {"size": (31, 29), "pixels_per_lambda_d": 2.5, "peak_counts_per_s": 1e10, "read_noise_counts": 3},
}


@pytest.fixture
def design():
    return darkhole.Recipe({"instrument": INSTRUMENT, "dark_hole": "Annulus(radius: (2.5, 5))"})


@pytest.fixture
def frames(design):
    """A bench whose mirror is a third of a pitch off, with a figure that its own actuators could make."""
    random = np.random.default_rng(1)
    model = design.replace({"instrument.mirrors.0.offset_pitches": (0.3, 0)}).model()
    figure = random.normal(0, 4, (1, 12, 12))
    commands, seconds = random.normal(0, 5, (8, 1, 12, 12)), np.tile([0.1, 0.3], 4)
    light = [1e10 * time * abs(model.field(command + figure)[0]) ** 2 for command, time in zip(commands, seconds)]
    return random.poisson(light), commands, seconds, figure


def test_the_manuals_fit_finds_the_mirror_and_undoes_its_figure(design, frames, manual):
    counts, commands, seconds, figure = frames
    counts = np.ma.masked_array(counts.astype(np.uint32), mask=np.zeros(counts.shape, bool))
    counts[:, 3, 4] = 2**31
    counts[:, 3, 4] = np.ma.masked
    names = {"darkhole": darkhole, "recipe": design, "counts": counts, "commands": commands, "seconds": seconds}
    exec(manual.split("## Fit the instrument")[1].split("```python")[1].split("```")[0], names)  # noqa: S102
    found = names["found"]
    offset = next(one for one in found.summary["figures"] if one["name"] == "mirrors.0.offset_pitches.0")
    assert found.summary["verdict"] == "good" and abs(offset["value"] - 0.3) < 0.03
    inner = np.s_[0, 3:9, 3:9]
    assert np.std((found.flat + figure)[inner]) < 0.5 * np.std(figure[inner])
    expected = counts[0].filled(0) / 0.1 / 1e10
    assert np.median(abs(abs(found.recipe.model().field(commands[0])[0]) ** 2 - expected) / expected.clip(1e-9)) < 0.05


def test_arrays_that_do_not_belong_together_are_refused(design, frames):
    counts, commands, *_ = frames
    for arguments, words in [
        ((counts,), "commands_nm"),
        ((counts, commands[1:]), "7 commands for 8 frames"),
        ((np.broadcast_to(np.uint16(1), (10**6, 512, 512)), commands), "^`counts` has the shape"),
        ((counts, commands * units.m), "beyond a millimetre"),
        ((counts, commands * units.V), "not convertible"),
        (([counts[0], counts[1, 1:]], commands), "one array"),
        ((counts * 1j, commands), "real numbers"),
        (("frames.npz", commands), "has its own commands_nm"),
    ]:
        with pytest.raises(darkhole.InputError, match=words):
            darkhole.fit(design, *arguments, out="fit")
    assert not Path("fit").exists()
