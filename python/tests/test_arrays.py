"""Recipes from dictionaries and arrays, held against the same recipes from files."""

import gc
import pickle
import re
import subprocess
import sys
from pathlib import Path

import hcipy
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import darkhole

X, Y = np.meshgrid(*[np.linspace(-0.5, 0.5, 48)] * 2)
PUPIL = (np.hypot(X, Y) < 0.5) & (abs(Y - 0.1) > 0.02)
STOP = np.asfortranarray(np.hypot(X - 0.02, Y) < 0.4).astype(">f4")
GAINS = np.linspace(0.8, 1.2, 144).reshape(12, 12)
HOLE = np.zeros((13, 25), bool)
HOLE[5:9, 18:22] = True
SETTINGS = {
    "instrument": {
        "wavelength_nm": 635,
        "bands_nm": np.array([620.0, 650.0]),
        "pupil": {"diameter_mm": 10, "samples": 48, "aperture": PUPIL},
        "mirrors": ({"actuators": 12, "pitch_um": 850, "gains": GAINS, "dead": np.array([[1, 2]])},),
        "coronagraph": {"Vortex": {"charge": 2, "stop": STOP}},
        "camera": {"size": [25, 13], "pixels_per_lambda_d": 2},
    },
    "dark_hole": HOLE,
    "estimator": "Kalman",
    "probes": "SincCos(pairs: 2)",
    "band_schedule": "Automatic",
    "stop": {"iterations": 2},
}
TEXT = """Experiment(
    instrument: Instrument(
        wavelength_nm: 635, bands_nm: [620, 650],
        pupil: (diameter_mm: 10, samples: 48, aperture: File("pupil.txt")),
        mirrors: [(actuators: 12, pitch_um: 850, gains: "gains.txt", dead: [(1, 2)])],
        coronagraph: Vortex(charge: 2, stop: File("stop.txt")),
        camera: (size: (25, 13), pixels_per_lambda_d: 2),
    ),
    dark_hole: File("hole.txt"), estimator: Kalman(), probes: SincCos(pairs: 2), stop: (iterations: 2),
)"""


def test_arrays_run_as_files_do_and_the_folder_repeats_the_run_once_they_are_gone():
    for name, array in {"pupil": PUPIL, "stop": STOP, "gains": GAINS, "hole": HOLE}.items():
        np.savetxt(f"{name}.txt", array)
    from_files = darkhole.run(darkhole.Recipe.from_text(TEXT))
    recipe = darkhole.Recipe(SETTINGS)
    temporary = [Path(name) for name in re.findall(r'"(.*\.npy)"', recipe.to_ron())]
    assert len(temporary) == 4 and all(path.exists() for path in temporary)
    folder, packed = darkhole.run(recipe), pickle.dumps(recipe)
    recipe.save("saved.ron")
    del recipe
    gc.collect()
    assert not any(path.parent.exists() for path in temporary)

    subprocess.run([sys.executable, "-m", "darkhole", "run", folder.path / "recipe.ron", "--out", "again"], check=True)
    unpacked = pickle.loads(pickle.dumps(pickle.loads(packed)))
    for other in folder, darkhole.RunFolder("again"), darkhole.run(unpacked), darkhole.run("saved.ron"):
        assert_array_equal(other.command, from_files.command)


def test_an_array_in_an_override_is_an_array(recipe):
    start = np.random.default_rng(1).normal(0, 2, (14, 14))
    for path, value in [("start", start), ("start", start.tolist()), ("start_mirrors", start[None])]:
        with darkhole.Run(recipe, {path: value}) as run:
            assert_array_equal(run.command[0], start)

    def field(mask):
        return recipe.replace({"instrument.pupil.mask": mask}).model().field()

    grid = hcipy.make_pupil_grid(64)
    disc = hcipy.make_circular_aperture(1, center=(0.01, 0.05))(grid)
    tilted = np.asarray(disc.shaped) * np.exp(0.3j * np.arange(64))
    np.save("tilted.npy", tilted)
    assert_array_equal(field(disc), field({"File": np.array(disc).reshape(64, 64)}))
    assert_array_equal(field({"Image": {"file": tilted}}), field('Image(file: "tilted.npy")'))
    assert_array_equal(field(tilted), field({"Image": {"file": Path("tilted.npy")}}))
    voltages = {"instrument.mirrors.*.voltages": {"flat_voltage": 50, "gain_nm": np.full((14, 14), 4)}}
    assert re.search(r"Uniform\(50.0\).*File\(.*gain_nm.npy", recipe.replace(voltages).to_ron(), re.DOTALL)


def test_an_array_is_taken_as_it_was_given(recipe):
    gains = np.ones((14, 14))
    changed = recipe.replace({"instrument.mirrors.0.gains": gains})
    gains *= 2
    assert_array_equal(changed.model().field(gains), recipe.model().field(gains))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"dark_hole": {"x": (3, 4)}}, "`dark_hole` is a choice"),
        ({"dark_hole": {"Rectangel": {}}}, "did you mean `Rectangle`"),
        ({"dark_hole": HOLE.T}, "13"),
        ({"start": np.array(["a"])}, "`start` needs an array of numbers"),
        ({"start": [[1, 2], [3]]}, "rows have one length"),
        ({"start": np.ma.masked_less(GAINS, 1)}, "masked"),
        ({"start": GAINS * np.nan}, "finite|NaN"),
        ({"seed": np.ones((3, 3))}, "seed"),
        ({"stop": {"iteration": 3}}, "did you mean `iterations`"),
    ],
)
def test_a_mistake_is_explained(change, words):
    for make in lambda: darkhole.Recipe(SETTINGS | change), lambda: darkhole.Recipe(SETTINGS, change):
        with pytest.raises(darkhole.InputError, match=words):
            make().check()


def test_a_recipe_that_is_saved_above_the_temporary_folder_keeps_its_arrays(tmp_path, monkeypatch):
    (tmp_path / "temporary").mkdir()
    monkeypatch.setenv("TMPDIR", str(tmp_path / "temporary"))
    monkeypatch.setattr("tempfile.tempdir", None)
    darkhole.Recipe(SETTINGS | {"start": GAINS}).save("saved.ron")
    assert not list((tmp_path / "temporary").iterdir())
    darkhole.Recipe("saved.ron").check()
