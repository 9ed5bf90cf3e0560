"""The `Catkit2` backend, on a stand-in for catkit2's client and on the real one with its simulated services.

For the real one, `DARKHOLE_TEST_CATKIT2` names a Python that has catkit2. Its servers listen on every interface, so
those tests also need a network namespace that has only the loopback device.
"""

import ast
import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose

import darkhole

TESTBED = Path(__file__).parent / "testbed"
REAL_PYTHON = os.environ.get("DARKHOLE_TEST_CATKIT2")
PORT, BIAS, ELECTRONS_PER_COUNT, FOUND_EXPOSURE_US = 6346, 100, 4, 20_000
BANDS_NM = [620, 650]
# Rows differ from columns, so that a transposed mirror would not pass.
MASK = np.ones((14, 14), bool)
MASK[0, :3] = False
# A `bmc_dm` is two mirrors of 952 actuators, which start at 0 and 1024 in its command.
OLDER_MASK = np.arange(34 * 34).reshape(34, 34) < 952


def describe_testbed(recipe):
    """Writes the optics and the services' settings. A channel's unit is the metre."""
    model = recipe.model()
    layout, bumps_nm = model.layout, np.random.default_rng(1).normal(0, 2, (14, 14))
    jacobian = np.nan_to_num(layout.on_camera(model.jacobian(bumps_nm)))[MASK.ravel()] * 1e9
    camera = {"bias": BIAS, "counts_per_s": layout.peak_counts_per_s / ELECTRONS_PER_COUNT, "bands_nm": BANDS_NM}
    np.savez("optics.npz", field=model.field(bumps_nm), jacobian=jacobian, mask=MASK, **camera)
    fits.writeto("mask.fits", MASK[None].astype(np.uint8))
    for name, value in [("flat", 100.0), ("gain", 1e-8)]:
        fits.HDUList([fits.PrimaryHDU(), fits.ImageHDU(np.full(MASK.sum(), value), name="COMMAND")]).writeto(
            f"{name}.fits"
        )
    fits.writeto("older-mask.fits", OLDER_MASK.astype(np.uint8))
    fits.writeto("older-map.fits", np.full(2048, 100.0))
    here = Path.cwd()
    services = {
        "simulator": {"service_type": "linear_simulator", "optics": f"{here}/optics.npz"},
        "mirror": {
            "service_type": "bmc_deformable_mirror_sim",
            "interface": "deformable_mirror",
            "channels": ["correction_howfs", "probe"],
            "device_actuator_mask_fname": f"{here}/mask.fits",
            "flat_map_fname": f"{here}/flat.fits",
            "gain_map_fname": f"{here}/gain.fits",
            "serial_number": "0",
            "max_volts": 200,
            "dac_bit_depth": 24,
        },
        "older": {"service_type": "bmc_dm_sim", "interface": "bmc_dm", "channels": ["correction_howfs"]}
        | {"dm_mask_fname": f"{here}/older-mask.fits", "command_length": 2048, "serial_number": "1"}
        | {f"{name}_map_fname": f"{here}/older-map.fits" for name in ("flat", "gain")}
        | {"max_volts": 200, "dac_bit_depth": 14},
        "camera": {"service_type": "camera_sim", "interface": "camera", "width": 33, "height": 13}
        | {"exposure_time": FOUND_EXPOSURE_US},
        "source": {"service_type": "nkt_superk_sim", "interface": "nkt_superk", "port": "", "emission": 1}
        | {"power_setpoint": 100, "current_setpoint": 100, "nd_setpoint": 100, "lwp_setpoint": 630, "swp_setpoint": 640}
        | {"sleep_time_per_nm": 0, "base_sleep_time": 0.2},
    }
    # The testbed then stops the simulator last. A camera that outlives it waits for its reply while closing.
    for name in services.keys() - {"simulator"}:
        services[name]["depends_on"] = ["simulator"]
    paths = {f"{name}_data_path": {"default": str(here)} for name in ("base", "support")}
    config = {
        "services": {name: service | {"requires_safety": False} for name, service in services.items()},
        "testbed": paths | {"service_paths": [str(TESTBED)]},
    }
    Path("testbed.json").write_text(json.dumps(config))
    return abs(model.field(bumps_nm)) ** 2 * layout.peak_counts_per_s


def in_catkit2(code):
    start = f"import catkit2, numpy; testbed = catkit2.TestbedProxy('127.0.0.1', {PORT}); "
    return subprocess.run([REAL_PYTHON, "-c", start + code], check=True, timeout=120)


@pytest.fixture
def recipe(recipe):
    backend = {"port": PORT, "mirrors": ["mirror"], "camera": "camera", "source": "source", "nm_per_unit": 1e9}
    backend |= {"bias_counts": BIAS, "electrons_per_count": ELECTRONS_PER_COUNT, "full_scale_counts": 1e20}
    instrument = {"instrument.bands_nm": BANDS_NM, "instrument.mirrors.0.dead_map": ~MASK}
    return recipe.replace(instrument | {"backend": {"Catkit2": backend}, "instrument.camera.exposure_s": 0.05})


@pytest.fixture
def stand_in(recipe, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(TESTBED / "stand_in"), prepend=os.pathsep)
    return describe_testbed(recipe)


@pytest.fixture
def real(recipe):
    if REAL_PYTHON is None or [name for _, name in socket.if_nameindex()] != ["lo"]:
        pytest.skip("it needs DARKHOLE_TEST_CATKIT2, and a network namespace of its own")
    rates = describe_testbed(recipe)
    serve = f"import catkit2, json; catkit2.Testbed({PORT}, True, json.load(open('testbed.json'))).run()"
    with subprocess.Popen([REAL_PYTHON, "-c", serve]) as server:
        try:
            yield rates
        finally:
            in_catkit2("testbed.shut_down()")
            server.wait(120)


def assert_dug(folder, rates):
    for band in range(2):
        assert_allclose(folder.frame(band).counts, 0.05 * rates[band], rtol=1e-3, atol=1)
    contrast = folder.history["contrast_measured"]
    assert contrast[-1] < contrast[0] / 20 and folder.summary["warnings"] == []


def test_the_stand_in_is_dug_on_from_python_and_the_command(recipe, stand_in):
    folder = darkhole.run(recipe)
    assert_dug(folder, stand_in)
    assert_allclose(np.load("surface.npy"), folder.command[0, MASK] * 1e-9)
    recipe.save("saved.ron")
    Path("surface.npy").unlink()
    subprocess.run([sys.executable, "-m", "darkhole", "run", "saved.ron", "--out", "run"], check=True)
    assert_allclose(darkhole.RunFolder("run").command, folder.command)


@pytest.mark.filterwarnings("ignore::darkhole.RunWarning")
def test_the_real_one_is_dug_on_and_left_as_it_was_found(recipe, real):
    folder = darkhole.run(recipe, {"backend.python": Path(REAL_PYTHON)})
    assert_dug(folder, real)
    in_catkit2(
        f"assert testbed.camera.exposure_time == {FOUND_EXPOSURE_US} and not testbed.mirror.probe.get().any(); "
        "numpy.save('surface.npy', testbed.mirror.correction_howfs.get()); testbed.camera.end_acquisition()"
    )
    assert_allclose(np.load("surface.npy"), folder.command[0, MASK] * 1e-9)
    # The camera is idle now, with a frame of the dark hole as its last.
    again = darkhole.run(recipe, {"backend.python": Path(REAL_PYTHON), "stop.iterations": 1})
    assert_allclose(again.frame(0).counts, folder.frame(0).counts, rtol=1e-3, atol=1)


@pytest.mark.filterwarnings("ignore::darkhole.RunWarning")
def test_the_real_bmc_dm_takes_two_mirrors(recipe, real):
    start = np.random.default_rng(1).normal(0, 1, (2, 34, 34)) * OLDER_MASK
    changes = {"instrument.mirrors": [{"actuators": 34, "pitch_um": 320, "dead_map": ~OLDER_MASK}] * 2, "start": start}
    backend = {"backend.python": Path(REAL_PYTHON), "backend.mirrors": ["older"], "backend.nm_per_unit": 1}
    darkhole.Run(recipe, changes | backend).close()
    in_catkit2("numpy.save('surface.npy', testbed.older.correction_howfs.get())")
    assert_allclose(np.load("surface.npy").reshape(2, 1024)[:, :952], start[:, OLDER_MASK])


@pytest.mark.filterwarnings("ignore::darkhole.RunWarning")
@pytest.mark.parametrize("testbed", ["stand_in", "real"])
def test_a_mistake_is_explained(recipe, testbed, request):
    request.getfixturevalue(testbed)
    recipe = recipe.replace({"safety.retries": 0, "backend.python": Path(REAL_PYTHON) if testbed == "real" else None})
    for change, words in [
        ({"backend.camera": "camra"}, "no service `camra`; choose from camera, mirror"),
        ({"backend.channel": "howfs"}, "no channel `howfs`; choose from correction_howfs, probe"),
        ({"backend.mirrors": ["camera"]}, "`camera` is neither"),
        ({"backend.nm_per_unit": 1}, "gives a stroke of 2e-06 nm; write 1e9"),
        ({"backend.source": "camera"}, "no tunable filter"),
        ({"instrument.camera.size": (35, 13)}, "33"),
        ({"instrument.mirrors.0.dead_map": None}, "where `mirror` has no actuator"),
        ({"instrument.camera.exposure_s": 4e-7}, "exposes for 1e-06 s"),
    ]:
        with pytest.raises(darkhole.DeviceError, match=words):
            darkhole.run(recipe, change)


@pytest.mark.filterwarnings("ignore::darkhole.RunWarning")
def test_counts_are_scaled_for_an_exposure_that_the_camera_rounds(recipe, stand_in):
    exact, rounded = (
        darkhole.run(recipe, {"instrument.camera.exposure_s": seconds, "stop": {"frames": 2}}).frame(0).counts / seconds
        for seconds in (1e-5, 1.04e-5)
    )
    assert_allclose(rounded, exact, rtol=1e-6)


def first_frame(recipe, changes):
    with darkhole.Run(recipe, changes) as run:
        return darkhole.RunFolder(run.path).frame(0).counts


def test_a_long_frame_is_a_sum_of_short_ones(recipe, stand_in):
    assert_allclose(first_frame(recipe, {"instrument.camera.exposure_s": 12}), 12 * stand_in[0], rtol=1e-6, atol=1e-3)


def test_saturation_is_judged_before_the_counts_are_scaled(recipe, stand_in):
    config = json.loads(Path("testbed.json").read_text())
    config["services"]["camera"]["full_scale"] = 65535
    Path("testbed.json").write_text(json.dumps(config))
    counts = first_frame(recipe, {"backend.full_scale_counts": 65535, "instrument.camera.exposure_s": 0.0100004})
    is_clipped = BIAS + 0.01 * stand_in[0] / ELECTRONS_PER_COUNT >= 65535
    assert is_clipped.any() and np.array_equal(np.isposinf(counts), is_clipped)


def test_a_shape_that_the_service_clips_is_taken_back_and_ends_the_run(recipe, stand_in):
    start = np.zeros((1, 14, 14))
    start[0, 5, 7] = 1100
    with pytest.raises(darkhole.DeviceError, match=r"clips 1 actuators, and the first is \(7, 5\)"):
        darkhole.run(recipe, {"start": start, "safety.retry_wait_s": 0})
    assert_allclose(np.loadtxt("moves.txt")[:2], [1.1e-6, 0])
    assert np.count_nonzero(np.loadtxt("moves.txt") > 1e-6) == 1


def test_the_channels_shape_is_kept_in_the_runs_folder(recipe, stand_in):
    found_m = np.random.default_rng(2).normal(0, 1e-9, MASK.sum())
    np.save("surface.npy", found_m)
    with pytest.warns(darkhole.RunWarning, match="found-shape-0.fits"):
        darkhole.Run(recipe, out="run").close()
    assert not np.load("surface.npy").any()
    darkhole.Run(recipe, {"start": Path("run/found-shape-0.fits").resolve()}).close()
    assert_allclose(np.load("surface.npy"), found_m)


def test_a_second_writer_on_the_channel_ends_the_run(recipe, stand_in):
    Path("intruder").touch()
    with pytest.raises(darkhole.DeviceError, match="another program writes to the channel"):
        darkhole.run(recipe, {"safety.retries": 0})


def test_a_check_needs_no_testbed_and_a_run_says_where_catkit2_is_missing(recipe):
    assert recipe.check() == []
    with pytest.raises(darkhole.InputError, match="change the light between the bands"):
        recipe.replace({"backend.source": None}).check()
    with pytest.raises(darkhole.InputError, match="gain_map_fname"):
        recipe.replace({"backend.nm_per_unit": None}).check()
    with pytest.raises(darkhole.DeviceError, match="give the testbed's own Python"):
        darkhole.run(recipe)


def test_the_adapter_has_the_syntax_of_python_3_7():
    source = Path(darkhole.__file__).with_name("_catkit2.py").read_text()
    imports = [node for node in ast.walk(ast.parse(source, feature_version=(3, 7))) if isinstance(node, ast.ImportFrom)]
    assert {node.module for node in imports} == {"__future__", "typing"}
