"""Models that are plain classes, held against closed forms."""

import itertools
import threading
import traceback

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import darkhole
from darkhole import _own_model


def outline(actuators=10, camera=(19, 9), hole="Rectangle(x: (2, 4), y: (-1, 1.5))"):
    camera = {"size": camera, "pixels_per_lambda_d": 2, "peak_counts_per_s": 1e10, "read_noise_counts": 2}
    instrument = {"wavelength_nm": 635, "bands_nm": [620, 650], "mirrors": [{"actuators": actuators}], "camera": camera}
    return darkhole.Recipe({"instrument": instrument, "dark_hole": hole, "stop": {"iterations": 10}})


class Pistons:
    """A square pupil of pistons behind a perfect coronagraph. It gives only a field."""

    def __init__(self, layout):
        self.layout, self.callers, self.side = layout, set(), layout.command_shape[1]

    def transforms(self, wavelength_nm):
        places = (np.arange(self.side) - (self.side - 1) / 2) / self.side * 635 / wavelength_nm
        angles = self.layout.y_lambda_d, self.layout.x_lambda_d
        return [np.exp(-2j * np.pi * np.outer(angle, places)) / self.side for angle in angles]

    def image(self, pupil, wavelength_nm):
        down, across = self.transforms(wavelength_nm)
        return down @ pupil @ across.T

    def field(self, command, wavelength_nm):
        self.callers.add(threading.get_ident())
        return self.image(np.exp(4j * np.pi * command[0] / wavelength_nm) - 1, wavelength_nm)

    def slopes(self, command, wavelength_nm):
        return 4j * np.pi / wavelength_nm * np.exp(4j * np.pi * command[0] / wavelength_nm)

    def columns(self, command, wavelength_nm):
        pokes = np.eye(self.side**2).reshape(-1, self.side, self.side)
        return self.image(pokes * self.slopes(command, wavelength_nm), wavelength_nm)


class WithJacobian(Pistons):
    def jacobian(self, command, wavelength_nm):
        return self.columns(command, wavelength_nm)[:, self.layout.hole].reshape(*command.shape, -1)


class WithProducts(Pistons):
    def product(self, command, step, wavelength_nm):
        assert step.dtype == float
        return self.image(step[0] * self.slopes(command, wavelength_nm), wavelength_nm).ravel()

    def adjoint(self, command, field, wavelength_nm):
        down, across = self.transforms(wavelength_nm)
        return (self.slopes(command, wavelength_nm).conj() * (down.conj().T @ field @ across.conj()))[None]


class WithRealAdjoint(WithProducts):
    def adjoint(self, *arguments):
        return super().adjoint(*arguments).real.ravel()


class Bench:
    def __init__(self, layout):
        self.optics, self.bumps_nm = Pistons(layout), np.random.default_rng(1).normal(0, 1, layout.command_shape)

    def set_mirrors(self, heights_nm):
        self.heights_nm = np.array(heights_nm)

    def expose(self, seconds, wavelength_nm):
        return abs(self.optics.field(self.heights_nm + self.bumps_nm, wavelength_nm)) ** 2 * 1e10 * seconds


def exact(layout, command):
    return np.stack([Pistons(layout).columns(command, band)[:, layout.hole] for band in layout.bands_nm], 1)


def assert_near(found, expected, share):
    assert np.linalg.norm(found - expected) < share * np.linalg.norm(expected)


@pytest.mark.parametrize("kind", [Pistons, WithJacobian, WithProducts])
def test_each_kind_digs_and_resumes_on_the_callers_thread(kind):
    recipe = outline()
    layout, model = recipe.layout, kind(recipe.layout)
    whole = darkhole.run(recipe, model=model, backend=Bench(layout), threads=3)
    contrast = whole.history["contrast_measured"]
    assert contrast[-1] < contrast[0] / 100 and model.callers == {threading.get_ident()}
    with darkhole.Run(recipe, out="run", model=model, backend=Bench(layout), threads=3) as run:
        run.step()
        run.step()
    with pytest.raises(darkhole.InputError, match="model"):
        darkhole.resume("run", backend=Bench(layout))
    assert_array_equal(darkhole.resume("run", model=kind(layout), backend=Bench(layout)).command, whole.command)


@pytest.mark.parametrize(("kind", "is_renewed"), [(Pistons, False), (WithJacobian, True), (WithRealAdjoint, False)])
def test_the_jacobian_is_taken_about_the_start_and_renewed_if_it_is_given(kind, is_renewed):
    start, other = np.random.default_rng(2).normal(0, 20, (2, 1, 10, 10))
    recipe = outline().replace({"start": start})
    layout = recipe.layout
    with darkhole.Run(recipe, model=kind(layout), backend=Bench(layout)) as run:
        assert_near(run.model.jacobian(other), exact(layout, other if is_renewed else start), 3e-3)
        assert_allclose(run.model.field(other)[1, layout.hole], Pistons(layout).field(other, 650)[layout.hole])


@pytest.mark.parametrize("kind", [WithProducts, WithRealAdjoint])
def test_a_wide_hole_is_dug_by_products_alone(kind):
    recipe = outline(32, (61, 61), "Rectangle(x: (1, 14), y: (-11, 11))")
    layout, seen = recipe.layout, []

    class Descent:
        def step(self, context, estimate):
            seen.append((estimate.field, context.adjoint(estimate.field)))
            gradient = seen[-1][1]
            return -gradient * np.sum(gradient**2) / np.sum(abs(context.field_of(gradient)) ** 2)

    changes = {"estimator": "Batch()", "stop.iterations": 1, "band_schedule": "Every"}
    folder = darkhole.run(recipe, changes, model=kind(layout), backend=Bench(layout), controller=Descent())
    assert folder.history["contrast_measured"][1] < folder.history["contrast_measured"][0] / 3
    field, gradient = seen[0]
    assert_near(gradient.ravel(), np.tensordot(exact(layout, np.zeros((1, 32, 32))).conj(), field, 2).real, 1e-9)


def test_another_recipes_model_can_be_the_model(recipe):
    turned = recipe.replace({"instrument.mirrors.0.rotation_deg": 1}).model()
    with darkhole.Run(recipe, model=turned) as run:
        assert_array_equal(run.model.jacobian(), turned.jacobian())
    with pytest.raises(darkhole.InputError, match="not those of the recipe"):
        darkhole.run(recipe, {"dark_hole.x": (4, 5)}, model=turned)


def test_poking_shows_its_progress(monkeypatch, capsys):
    monkeypatch.setattr(_own_model, "PROGRESS_EVERY_S", 0)
    layout = outline().layout
    darkhole.Run(outline(), model=Pistons(layout), backend=Bench(layout)).close()
    lines = capsys.readouterr().err.split("\r")[1:]
    assert len(lines) == 202 and "101 of 202" in lines[100] and lines[-1].startswith("poking the model: done")


@pytest.mark.parametrize(("call", "fault"), [(5, KeyboardInterrupt()), (5, OSError()), (230, KeyboardInterrupt())])
def test_an_exception_comes_through_while_poking_or_digging(call, fault, capfd):
    layout, calls = outline().layout, itertools.count()

    class Failing(Pistons):
        def field(self, *arguments):
            if next(calls) == call:
                raise fault
            return super().field(*arguments)

    bench = Bench(layout)
    with pytest.raises(type(fault)) as caught:
        darkhole.run(outline(), out="run", model=Failing(layout), backend=bench, threads=2)
    assert caught.value is fault and traceback.extract_tb(caught.tb)[-1].line == "raise fault"
    assert "panicked" not in capfd.readouterr().err
    if call > 202:
        assert_array_equal(bench.heights_nm, darkhole.RunFolder("run").command)
        whole = darkhole.run(outline(), model=Pistons(layout), backend=bench, threads=2)
        assert_array_equal(darkhole.resume("run", model=Pistons(layout), backend=bench).command, whole.command)


@pytest.mark.parametrize(
    ("kind", "method", "spoil", "words"),
    [
        (Pistons, "field", np.transpose, r"camera, \(9, 19\) or flat, or the dark hole's 30 pixels, not \(19, 9\)"),
        (Pistons, "field", lambda _: None, "array of numbers, not NoneType"),
        (Pistons, "field", lambda field: field * np.nan, "not finite"),
        (Pistons, "field", lambda field: field * 1e9, "times as strong"),
        (WithJacobian, "jacobian", lambda columns: columns.reshape(100, -1).T, r"shape \(100, pixel\) or"),
        (WithJacobian, "jacobian", lambda columns: columns.swapaxes(1, 2), "`jacobian` is not the derivative"),
        (WithJacobian, "jacobian", lambda columns: columns / 2, "`jacobian` is not the derivative"),
        (WithProducts, "product", np.conj, "`product` is not the derivative"),
        (WithProducts, "adjoint", np.conj, "`adjoint` is not that of"),
    ],
)
def test_a_wrong_model_is_explained_before_any_frame(kind, method, spoil, words):
    layout = outline().layout
    model, bench = kind(layout), Bench(layout)
    sound = getattr(model, method)
    setattr(model, method, lambda *arguments: spoil(sound(*arguments)))
    with pytest.raises(darkhole.Error, match=words):
        darkhole.run(outline(), model=model, backend=bench)
    assert not hasattr(bench, "heights_nm")


def test_a_matrix_can_be_the_model_and_a_recipe_is_checked_with_an_object():
    recipe = outline()
    layout = recipe.layout
    matrix = exact(layout, np.zeros(layout.command_shape))
    assert_array_equal(recipe.replace({"model": {"Jacobian": matrix}}).model().jacobian(), matrix)
    assert recipe.check(model=Pistons(layout), backend=Bench(layout)) == []
    with pytest.raises(darkhole.InputError, match="diameter_mm"):
        recipe.check(backend=Bench(layout))


def test_a_field_may_have_an_axis_for_its_band_but_must_be_complex():
    class Changed(Pistons):
        def field(self, command, wavelength_nm):
            return self.change(super().field(command, wavelength_nm))

    recipe = outline()
    model, bench = Changed(recipe.layout), Bench(recipe.layout)
    model.change = lambda field: field[None]
    assert recipe.check(model=model, backend=bench) == []
    model.change = lambda field: abs(field) ** 2
    with pytest.raises(darkhole.Error, match="not its intensity"):
        recipe.check(model=model, backend=bench)


def test_a_loop_shows_the_frames_of_a_measurement_and_takes_a_blank_first_one_again():
    recipe = outline().replace({"model": "Measured()"})
    bench, told = Bench(recipe.layout), 0

    def take(shot):
        bench.set_mirrors(shot.command)
        return bench.expose(shot.exposure_s, shot.wavelength_nm) + (0 if told else np.nan)

    with darkhole.Loop(recipe) as loop:
        for _ in range(3):
            assert loop.folder.summary["frames"] == told
            frames = [take(shot) for shot in loop.ask()]
            loop.tell(frames)
            told += len(frames)
        assert np.isfinite(loop.folder.frame(2).counts).all() and not loop.folder.frame(2).command.any()
