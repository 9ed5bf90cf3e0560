"""Recipes, arrays, runs and the command, held against the files that the command writes."""

import pickle
import re
import signal
import subprocess
import sys
import sysconfig
import threading
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal

import darkhole

COMMAND = Path(sysconfig.get_path("scripts")) / "darkhole"
UNEQUAL_MIRRORS = {
    "instrument.bands_nm": [620, 650],
    "instrument.mirrors": [
        {"actuators": 14, "pitch_um": 720, "distance_to_pupil_mm": 0},
        {"actuators": 10, "pitch_um": 1000, "distance_to_pupil_mm": 300},
    ],
}


def command(words):
    return subprocess.run([COMMAND, *words.split()], capture_output=True, text=True, check=False)


def wait_for(path):
    deadline = time.monotonic() + 120
    while not Path(path).exists():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def test_the_manuals_examples_run_and_dig(manual):
    names = {}
    for example in re.findall(r"```python\n(.*?)```", manual, re.DOTALL):
        if "darkhole.fit(" not in example:  # test_fit.py runs that one, with frames.
            exec(example, names)  # noqa: S102
    names["looped"] = names["loop"].folder
    for name in "result", "on_bench", "looped", "nudged", "by_hand":
        contrast = names[name].history["contrast_measured" if name in ("on_bench", "looped") else "contrast_true"]
        assert contrast[-1] < contrast[0] / 10, name


def test_a_run_equals_the_commands_and_its_arrays_equal_the_files():
    assert command("run recipe.ron --out theirs --seed 3 --set probes.pairs=2").returncode == 0
    ours = darkhole.run("recipe.ron", {"probes.pairs": np.int64(2)}, seed=3)
    table = pd.read_csv("theirs/history.csv")
    pd.testing.assert_frame_equal(pd.DataFrame(ours.history), table, rtol=1e-14, atol=0)
    assert_array_equal(ours.command, fits.getdata("theirs/command.fits"))
    assert_array_equal(ours.frame(2).counts, fits.getdata("theirs/frames/000002.fits"))
    assert_array_equal(ours.frame(2).command, fits.getdata("theirs/frames/000002.fits", "COMMAND"))
    assert_array_equal(ours.layout.on_camera(ours.estimate.field.imag), fits.getdata("theirs/estimate.fits")[:, 1])
    assert_allclose(ours.image()[ours.layout.hole].mean(), table.contrast_measured.iloc[-1], rtol=1e-9)
    truth = ours.iteration(2).true_field
    assert_allclose(np.sum(ours.layout.weights * abs(truth) ** 2), table.contrast_true[2], rtol=1e-12)
    rows, columns = np.nonzero(ours.layout.hole)
    assert (ours.layout.x_lambda_d[columns].min(), ours.layout.y_lambda_d[rows].max()) == (4, 1)
    assert ours.write_report() == ours.path / "report.html"
    assert pickle.loads(pickle.dumps(ours)).summary == ours.summary
    with pytest.raises(IndexError, match="no iteration 7"):
        ours.iteration(7)


def test_fields_equal_the_commands_and_the_jacobian_is_their_derivative(recipe):
    recipe = pickle.loads(pickle.dumps(recipe.replace(UNEQUAL_MIRRORS)))
    model = recipe.model()
    shape, step = np.random.default_rng(1).normal(0, 3, (2, 2, 14, 14))
    for cube in shape, step:
        cube[1, 10:] = cube[1, :, 10:] = 0
    Path("two.ron").write_text(recipe.to_ron())
    np.save("shape.npy", shape)
    assert command("field two.ron --command shape.npy --out field.fits").returncode == 0
    parts = fits.getdata("field.fits")
    for form in shape, np.asfortranarray(shape), shape.astype(">f8"), shape.tolist(), "shape.npy":
        assert_allclose(model.field(form), parts[:, 0] + 1j * parts[:, 1], rtol=1e-12)

    slope = (model.field(shape + 0.01 * step) - model.field(shape - 0.01 * step))[:, model.layout.hole] / 0.02
    actuators = np.concatenate([step[0].ravel(), step[1, :10, :10].ravel()])
    assert np.linalg.norm(np.tensordot(actuators, model.jacobian(shape), 1) - slope) < 1e-3 * np.linalg.norm(slope)
    for wrong in np.ones((2, 14, 14)), np.zeros((14, 2, 14)), shape * 1j, np.full(296, np.nan):
        with pytest.raises(darkhole.InputError):
            model.field(wrong)


@pytest.mark.parametrize(
    ("path", "value"),
    [("stop.iteration", 3), ("instrument.wavelength_nm", 0.000635), ("estimator", "Kalmann"), ("probes.pairs", -1)],
)
def test_a_mistake_has_the_commands_words(path, value):
    with pytest.raises(darkhole.InputError) as caught:
        darkhole.run("recipe.ron", {path: value})
    assert f"error: {caught.value}" == command(f"run recipe.ron --set {path}={value}").stderr.rstrip("\n")
    assert not Path("runs").exists()


def test_python_values_stand_for_their_like(recipe):
    start = Path('a "b" \\ é.npy')
    np.save(start, np.zeros((14, 14)))
    values = {"stop.contrast": 1e-05, "backend.photon_noise": np.False_, "dark_hole.x": (4, 6.5), "start": start}
    changed = recipe.replace(values | {"stop.frames": None})
    assert changed.check() == []
    for text in "contrast: 1e-5", "photon_noise: false", "x: (4.0, 6.5)", "frames: None":
        assert text in changed.to_ron()
    for value in float("nan"), float("inf"), object(), True:
        with pytest.raises(darkhole.InputError):
            recipe.replace({"instrument.wavelength_nm": value})


def test_stepping_leaving_and_resuming_give_the_numbers_of_one_whole_run(recipe):
    whole = darkhole.run(recipe)
    with darkhole.Run(recipe, out="parts") as run:
        assert run.step() and next(iter(run)).iteration == 2
    assert not run.step()
    assert_array_equal(run.command, whole.iteration(2).command)
    assert_array_equal(run.estimate.field, whole.iteration(2).estimate.field)
    assert darkhole.RunFolder("parts").summary["status"] == "interrupted"
    for _ in range(2):
        assert_array_equal(darkhole.resume("parts").command, whole.command)


def test_a_runs_warnings_are_pythons(recipe):
    with pytest.warns(darkhole.RunWarning) as caught:
        folder = darkhole.run(recipe, {"dark_hole.x": (6, 8), "stop.iterations": 1})
    assert [str(warning.message) for warning in caught] == folder.summary["warnings"]


def test_another_thread_runs_in_the_middle_of_a_step(recipe):
    bench = "import sys, time; sys.stdin.readline(); open('asked', 'w'); from os.path import exists\n"
    bench += "while not exists('answered'): time.sleep(0.01)\nsys.exit('the thread ran')"
    thread = threading.Thread(target=lambda: (wait_for("asked"), Path("answered").touch()))
    thread.start()
    with pytest.raises(darkhole.DeviceError, match="the thread ran"):
        darkhole.run(recipe, {"backend": 'Process(command: ["-"])', "backend.command": [sys.executable, "-c", bench]})
    thread.join()


@pytest.mark.parametrize(
    ("words", "status", "last_words"),
    [
        ([sys.executable, "-c", "import darkhole; darkhole.run('long.ron', out='run')"], -2, "KeyboardInterrupt"),
        ([COMMAND, "run", "long.ron", "--out", "run"], 130, "error: interrupted"),
    ],
)
def test_ctrl_c_interrupts_a_long_run(recipe, words, status, last_words):
    Path("long.ron").write_text(recipe.replace({"stop.iterations": 100_000}).to_ron())
    # A shell starts its background jobs with the signal ignored, which a child would inherit unless it is caught.
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with subprocess.Popen(words, stderr=subprocess.PIPE, text=True) as process:
        signal.signal(signal.SIGINT, previous)
        try:
            wait_for("run/iterations/000002.fits")
            process.send_signal(signal.SIGINT)
            errors = process.communicate(timeout=120)[1]
        finally:
            process.kill()
    assert (process.returncode, errors.splitlines()[-1]) == (status, last_words)
    assert darkhole.RunFolder("run").summary["status"] == "interrupted" and Path("run/report.html").exists()


def test_the_command_starts_itself_again_for_a_sweep():
    assert command("sweep recipe.ron --seeds 2 --out sweep").returncode == 0
    assert set(pd.read_csv("sweep/sweep.csv").status) == {"finished"}
    assert command("--version").stdout.split() == ["darkhole", darkhole.__version__]
    assert command("run nothing.ron").returncode == 2
