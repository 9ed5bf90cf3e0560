"""Backends and estimators that are plain classes."""

import traceback

import numpy as np
import pytest
from astropy.io import fits
from numpy.testing import assert_allclose, assert_array_equal

import darkhole

TWO_PAIRS = {"probes.pairs": 2}


class Bench:
    """The model with bumps on its mirror and one masked pixel. `faults` maps an exposure's number to its exception."""

    def __init__(self, recipe, faults=()):
        self.model, self.faults, self.calls = recipe.model(), dict(faults), []
        self.bumps_nm = np.random.default_rng(1).normal(0, 2, self.model.layout.command_shape)

    def open(self):
        self.calls.append("open")

    def close(self):
        self.calls.append("close")

    def set_mirrors(self, heights_nm):
        self.heights_nm = np.array(heights_nm)

    def expose(self, seconds, wavelength_nm):
        self.calls.append("expose")
        if fault := self.faults.get(self.calls.count("expose")):
            raise fault
        contrast = abs(self.model.field(self.heights_nm + self.bumps_nm)[0]) ** 2
        counts = np.ma.array(np.asfortranarray(contrast * self.model.layout.peak_counts_per_s * seconds))
        counts[6, 26] = np.ma.masked
        return counts


class LeastSquares:
    """Pairwise estimation, pixel by pixel. The variance depends on all earlier calls, so that its state matters."""

    needs_pairs = 2

    def __init__(self):
        self.calls, self.total = 0, None

    def update(self, context, frames):
        probes = np.array([pair.probe for pair in context.pairs]).T
        measured = np.array([pair.measured for pair in context.pairs]).T
        parts = np.linalg.pinv(4 * np.stack([probes.real, probes.imag], -1)) @ measured[..., None]
        field = parts[:, 0, 0] + 1j * parts[:, 1, 0]
        self.calls, self.total = self.calls + 1, field[None] + (0 if self.total is None else self.total)
        return darkhole.Estimate(field, 1e-4 * abs(self.total / self.calls) ** 2)

    def save(self):
        return {"calls": self.calls, "a total": self.total}

    def restore(self, state):
        self.calls, self.total = state["calls"], state["a total"]
        assert type(self.calls) is int


def test_a_backends_raw_counts_are_calibrated_and_its_saturated_pixels_kept(recipe):
    bias = np.random.default_rng(2).uniform(90, 110, (13, 33))

    class Raw(Bench):
        def expose(self, seconds, wavelength_nm):
            counts = super().expose(seconds, wavelength_nm) / 4 + bias
            counts[0, 0] = np.inf
            return counts

    changes = {"stop.iterations": 1, "instrument.camera.calibration": {"bias_counts": bias, "electrons_per_count": 4}}
    counts = darkhole.run(recipe, changes, backend=Raw(recipe)).frame(0).counts
    expected = darkhole.run(recipe, {"stop.iterations": 1}, backend=Bench(recipe)).frame(0).counts.copy()
    expected[0, 0] = np.inf
    assert_allclose(counts, expected, atol=1e-6)
    with pytest.raises(darkhole.InputError, match="no default for `read_noise_counts`"):
        darkhole.run(recipe, {"instrument.camera.read_noise_counts": None}, backend=Bench(recipe))


def test_a_backend_is_dug_on_within_the_limits(recipe):
    bench = Bench(recipe)
    folder = darkhole.run(recipe, {"instrument.mirrors.0.max_height_nm": 5}, backend=bench)
    contrast = folder.history["contrast_measured"]
    assert contrast[-1] < contrast[0] / 30
    assert bench.calls == ["open", *["expose"] * folder.summary["frames"], "close"]
    assert_array_equal(bench.heights_nm, folder.command)
    assert max(abs(folder.frame(number).command).max() for number in range(folder.summary["frames"])) <= 5
    assert np.argwhere(np.isnan(folder.frame(0).counts)).tolist() == [[6, 26]]


@pytest.mark.parametrize(("fault", "status"), [(OSError("no camera"), "failed"), (KeyboardInterrupt(), "interrupted")])
def test_a_backends_exception_comes_through_once_the_probe_is_off_and_the_run_resumes(recipe, fault, status):
    bench = Bench(recipe, {8: fault})
    with pytest.raises(type(fault)) as caught:
        darkhole.run(recipe, out="run", backend=bench)
    assert caught.value is fault and traceback.extract_tb(caught.tb)[-1].line == "raise fault"
    folder = darkhole.RunFolder("run")
    assert (folder.summary["status"], folder.summary["iterations"], bench.calls[-1]) == (status, 2, "close")
    assert_array_equal(bench.heights_nm, folder.command)
    with pytest.raises(darkhole.InputError, match="backend"):
        darkhole.resume("run")
    whole = darkhole.run(recipe, backend=Bench(recipe))
    assert_array_equal(darkhole.resume("run", backend=Bench(recipe)).command, whole.command)


def test_a_failure_to_close_comes_through_when_a_run_is_left_early(recipe):
    bench = Bench(recipe)
    bench.close = lambda: 1 / 0
    with pytest.raises(ZeroDivisionError), darkhole.Run(recipe, out="run", backend=bench) as run:
        run.step()
    assert darkhole.RunFolder("run").summary["status"] == "interrupted"


@pytest.mark.filterwarnings("ignore::darkhole.RunWarning")
def test_a_passing_fault_is_tried_again_until_it_lasts(recipe):
    recipe, busy = recipe.replace({"safety.retries": 1}), darkhole.TransientError("busy")
    folder = darkhole.run(recipe, backend=Bench(recipe, {3: busy}))
    assert folder.summary["status"] == "finished" and "busy" in folder.summary["warnings"][0]
    with pytest.raises(darkhole.TransientError, match="busy"):
        darkhole.run(recipe, backend=Bench(recipe, {3: busy, 4: busy}))


def test_a_sensors_reading_is_recorded(recipe):
    recipe = recipe.replace({"instrument.sensor": "Fourier(mirror: 0, cycles: (4, 5))", "stop.iterations": 1})
    modes = len(fits.getdata(darkhole.run(recipe).path / "frames/000000.fits", "SENSOR"))

    class Sensing(Bench):
        def expose(self, *shot):
            return darkhole.Readout(super().expose(*shot), np.arange(modes), np.ones(modes))

    folder = darkhole.run(recipe, backend=Sensing(recipe))
    assert_array_equal(fits.getdata(folder.path / "frames/000000.fits", "SENSOR"), np.arange(modes))


def test_an_estimator_finds_the_true_field_and_resumes_with_its_state(recipe):
    whole = darkhole.run(recipe, TWO_PAIRS, estimator=LeastSquares())
    assert whole.history["contrast_true"][-1] < whole.history["contrast_true"][0] / 30
    with darkhole.Run(recipe, TWO_PAIRS, out="run", estimator=LeastSquares()) as run:
        run.step()
        run.step()
    resumed = darkhole.resume("run", estimator=LeastSquares())
    assert_array_equal(resumed.estimate.variance, whole.estimate.variance)
    with pytest.raises(darkhole.InputError, match="two or more probe pairs"):
        darkhole.run(recipe, estimator=LeastSquares())


def test_the_context_agrees_with_the_frames_and_the_model(recipe):
    seen = []

    class Watcher(LeastSquares):
        needs_unprobed_frame = True

        def update(self, context, frames):
            seen.append((context, frames))
            estimate = super().update(context, frames)
            light = np.full(context.layout.field_shape, 1e-9)
            return darkhole.Estimate(estimate.field, estimate.variance, light, light**2, consistency=1.5)

    folder = darkhole.run(recipe, TWO_PAIRS | {"monitor_every": 0, "stop.iterations": 2}, estimator=Watcher())
    context, frames = seen[1]
    assert sorted(frame.purpose for frame in frames) == ["minus", "minus", "plus", "plus", "unprobed"]
    first = next(frame.pair for frame in frames if frame.purpose == "plus")
    plus, minus = (frame for frame in frames if frame.pair == first)
    probe = plus.command - context.command
    assert_allclose(context.pairs[0].measured, plus.contrast - minus.contrast, atol=1e-15)
    assert_allclose(context.field_of(probe)[0], context.pairs[0].probe, atol=1e-12)
    assert_allclose(np.tensordot(probe.ravel(), context.jacobian, 1), context.field_of(probe), atol=1e-12)
    assert_array_equal(context.last_step, folder.iteration(1).command)
    assert (folder.estimate.incoherent == 1e-9).all() and folder.history["consistency"][-1] == 1.5


@pytest.mark.parametrize("method", ["update", "predict", "save"])
def test_an_estimators_exception_keeps_its_traceback(recipe, method, capfd):
    def broken(*_):
        return 1 / 0

    estimator = LeastSquares()
    setattr(estimator, method, broken)
    with pytest.raises(ZeroDivisionError) as caught:
        darkhole.run(recipe, TWO_PAIRS, out="run", estimator=estimator)
    assert traceback.extract_tb(caught.tb)[-1].name == "broken"
    assert "ZeroDivisionError" in darkhole.RunFolder("run").summary["reason"]
    assert capfd.readouterr().err == ""


@pytest.mark.parametrize(
    ("reply", "words"),
    [
        (None, "must give a darkhole.Estimate"),
        (darkhole.Estimate(np.zeros(3), np.ones(3)), r"shape \(band, pixel\) = \(1, 25\)"),
        (darkhole.Estimate(np.zeros(25), np.ones(25, complex)), "variance real"),
        (darkhole.Estimate(np.full(25, np.nan), np.ones(25)), "not finite"),
    ],
)
def test_a_wrong_estimate_is_explained(recipe, reply, words):
    class Wrong:
        def update(self, *_):
            return reply

    with pytest.raises(darkhole.Error, match=words):
        darkhole.run(recipe, estimator=Wrong())


def test_a_wrong_object_or_frame_is_explained(recipe):
    for parts, words in [
        ({"estimator": LeastSquares}, r"write LeastSquares\(\)"),
        ({"estimator": "Kalman()"}, "built-in"),
        ({"estimator": type("Greedy", (LeastSquares,), {"needs_pairs": 3})()}, "must be 0, 1 or 2"),
        ({"backend": LeastSquares()}, "needs a method `set_mirrors`"),
    ]:
        with pytest.raises(darkhole.InputError, match=words):
            darkhole.run(recipe, **parts)
    bench = Bench(recipe)
    bench.expose = lambda *_: np.zeros((33, 13))
    with pytest.raises(darkhole.DeviceError, match=r"\(13, 33\)"):
        darkhole.run(recipe, backend=bench)
