"""Controllers, probes and covariances from Python, and the contract checker."""

import resource
import traceback

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import darkhole


def command_for(context, field):
    """The regularised least-squares step whose field is `field`."""
    columns = context.jacobian.reshape(len(context.jacobian), -1)
    rows, wanted = np.hstack([columns.real, columns.imag]), np.concatenate([field.real, field.imag], None)
    gram = rows.T @ rows
    return rows @ np.linalg.solve(gram + 0.02 * gram.diagonal().mean() * np.eye(len(gram)), wanted)


class Conjugation:
    def step(self, context, estimate):
        return -0.7 * command_for(context, estimate.field)


class Turning:
    """Two even probes a quarter turn apart, which turn on in each iteration."""

    gives_pairs, plans = 2, 0

    def plan(self, context):
        self.plans += 1
        for turn in 1, 1j:
            shape = command_for(context, np.full(context.layout.field_shape, turn * np.exp(1j * self.plans)))
            yield shape * np.sqrt(np.sqrt(1e-5 * context.contrast) / np.mean(abs(context.field_of(shape)) ** 2))

    def save(self):
        return {"plans": self.plans}

    def restore(self, state):
        self.plans = state["plans"]


class Dense:
    """The paper's Kalman filter, with its dense equations over (band, re/im, pixel)."""

    gives_covariance = True
    state = covariance = command = None

    def predict(self, context):
        bands, pixels = context.layout.field_shape
        columns = np.stack([context.jacobian.real, context.jacobian.imag], 2).reshape(-1, 2 * bands * pixels)
        speckle = columns.T @ columns / np.mean(np.sum(columns**2, 0)) / 2 + 0.01 * np.eye(2 * bands * pixels)
        if self.state is None:
            self.state, self.covariance, self.command = (
                np.zeros(len(speckle)),
                context.contrast * speckle,
                context.command,
            )
        change = (context.command - self.command).ravel() @ columns
        self.state, self.command = self.state + change, context.command
        self.covariance = self.covariance + 0.1 * np.mean(change**2) * speckle
        parts, variances = self.state.reshape(bands, 2, -1), self.covariance.diagonal().reshape(bands, 2, -1)
        return darkhole.Estimate(parts[:, 0] + 1j * parts[:, 1], variances.sum(1), covariance=self.covariance)

    def update(self, context, frames):
        bands, pixels = context.layout.field_shape
        for pair in context.pairs:
            rows, seen = np.zeros((pixels, bands, 2 * pixels)), np.isfinite(pair.measured)
            rows[:, pair.band] = 4 * np.hstack([np.diag(pair.probe.real), np.diag(pair.probe.imag)])
            rows, noise = rows.reshape(pixels, -1)[seen], (pair.variance + 0.01 * pair.measured**2)[seen]
            gain = np.linalg.solve(rows @ self.covariance @ rows.T + np.diag(noise), rows @ self.covariance).T
            self.state = self.state + gain @ (pair.measured[seen] - rows @ self.state)
            self.covariance = self.covariance - gain @ rows @ self.covariance
        return self.predict(context)

    def save(self):
        return {"state": self.state, "covariance": self.covariance, "command": self.command}

    def restore(self, state):
        vars(self).update(state)


def times_darker(folder):
    return folder.history["contrast_true"][0] / folder.history["contrast_true"][-1]


def test_a_controller_and_probes_dig_and_resume(recipe):
    recipe = recipe.replace({"estimator": "Batch()", "probes": None})
    whole = darkhole.run(recipe, controller=Conjugation(), probes=Turning())
    assert times_darker(whole) > 30 and whole.history["probe_frames"][-1] == 24
    assert whole.summary["own_parts"] == ["controller", "probes"]
    with darkhole.Run(recipe, out="run", controller=Conjugation(), probes=Turning()) as run:
        run.step()
    with pytest.raises(darkhole.InputError, match="controller, probes"):
        darkhole.resume("run", controller=Conjugation())
    assert_array_equal(darkhole.resume("run", controller=Conjugation(), probes=Turning()).command, whole.command)


def test_a_backend_is_pointed_and_needs_a_method_for_that(recipe):
    class Still:
        def set_mirrors(self, heights_nm):
            pass

        def expose(self, seconds, wavelength_nm):
            return np.full((13, 33), 100.0)

    class Slewing(Still):
        def point(self, **target):
            self.target = target

    target = "(peak_counts_per_s: 5e9, roll_deg: 26)"
    recipe, bench = recipe.replace({"target": target, "open_loop": True, "stop.iterations": 1}), Slewing()
    with pytest.raises(darkhole.InputError, match="no method `point`"):
        darkhole.run(recipe, backend=Still())
    history = darkhole.run(recipe, backend=bench).history
    assert bench.target == {"magnitude": None, "peak_counts_per_s": 5e9, "roll_deg": 26}
    assert history["contrast_measured"][-1] == pytest.approx(100 / 5e9 / 0.1) and history["science_frames"][-1] == 2


def test_each_kind_of_probe_and_a_step_pass_the_gate(recipe):
    shape, contexts = np.linspace(-4, 4, 196).reshape(1, 14, 14), []

    class Mixed:
        def plan(self, context):
            return [darkhole.Probe(None), darkhole.Probe(shape / 4, is_pair=False), shape]

    class Bold:
        def step(self, context, estimate):
            contexts.append(context)
            return shape

    changes = {"instrument.mirrors.0.max_height_nm": 2, "stop.iterations": 2, "monitor_every": 0}
    with darkhole.Run(recipe, changes | {"safety.divergence_factor": None}, probes=Mixed(), controller=Bold()) as run:
        run.step()
        assert_array_equal(run.command, contexts[0].limited(shape))
        assert_array_equal(run.command, shape.clip(-2, 2))
        run.step()
    frames = [darkhole.RunFolder(run.path).frame(number) for number in range(8)]
    assert [frame.purpose for frame in frames] == ["unprobed", "single", "plus", "minus"] * 2
    assert_array_equal([frame.command for frame in frames[1:4]], [shape / 4, shape.clip(-2, 2), -shape.clip(-2, 2)])
    field = contexts[0].prediction.field
    expected = np.tensordot(contexts[0].jacobian.conj(), field, 2).real
    assert_allclose(contexts[0].adjoint(field).ravel(), expected, atol=1e-5 * abs(expected).max())
    assert [context.spare_iterations for context in contexts] == [1, 0]


def test_a_covariance_reaches_the_probes_and_comes_back_as_it_was_given(recipe):
    estimator, errors = Dense(), []

    class Watcher(Conjugation):
        needs_covariance = True

        def step(self, context, estimate):
            # The loop keeps the part that the mirrors can make, so the two agree on any field of theirs.
            fields = context.jacobian[90:100]
            parts = np.stack([fields.real, fields.imag], 2).reshape(10, -1)
            given, kept = (parts @ matrix @ parts.T for matrix in (estimator.covariance, context.covariance))
            errors.append(np.linalg.norm(kept - given) / np.linalg.norm(given))
            return super().step(context, estimate)

    recipe = recipe.replace({"probes": "Optimal()", "instrument.bands_nm": [620, 650], "stop.iterations": 8})
    assert times_darker(darkhole.run(recipe, estimator=estimator, controller=Watcher())) > 30
    assert len(errors) == 8 and max(errors) < 1e-3
    estimator.gives_covariance = False
    with pytest.raises(darkhole.InputError, match="probes: .* fits all pixels together"):
        darkhole.run(recipe, estimator=estimator)
    with pytest.raises(darkhole.InputError, match="controller: .* keeps the covariance"):
        darkhole.run(recipe, {"probes": "SincCos()"}, estimator=estimator, controller=Watcher())


def test_sound_parts_keep_the_contract():
    darkhole.check_estimator(Dense)
    darkhole.check_controller(Conjugation)
    darkhole.check_probes(lambda: Turning())


def test_a_broken_clause_is_named():
    class Forgetful(Turning):
        def restore(self, state):
            pass

    class Fragile(Dense):
        def update(self, context, frames):
            assert not np.isnan(frames[0].contrast).any(), "a pixel is missing"
            return super().update(context, frames)

    class Impatient:
        def step(self, context, estimate):
            raise KeyboardInterrupt

    with pytest.raises(darkhole.Error, match='Forgetful breaks the clause "saving and restoring"'):
        darkhole.check_probes(Forgetful)
    with pytest.raises(darkhole.Error, match='"missing pixels": .*a pixel is missing') as caught:
        darkhole.check_estimator(Fragile)
    assert traceback.extract_tb(caught.value.__cause__.__traceback__)[-1].name == "update"
    with pytest.raises(KeyboardInterrupt):
        darkhole.check_controller(Impatient)
    with pytest.raises(darkhole.InputError, match="give it the class Dense"):
        darkhole.check_estimator(Dense())


def giving(method, reply, **flags):
    return type("Wrong", (), {method: lambda *_: reply} | flags)()


FIELD = np.zeros(25), np.ones(25)


@pytest.mark.parametrize(
    ("role", "part", "words"),
    [
        ("controller", giving("step", np.zeros(5)), r"`step` gave a wrong shape.*\(1, 14, 14\)"),
        ("controller", giving("step", None), "`step` gave a wrong shape"),
        ("controller", giving("step", np.full(196, np.nan)), "not finite"),
        ("probes", giving("plan", None), "must give a list"),
        ("probes", giving("plan", np.zeros((14, 14))), "`plan` gave a wrong shape"),
        ("probes", giving("plan", []), "gave 0 pairs, and `gives_pairs` promises 1"),
        ("probes", giving("plan", [], needs_single_frames=True), "unpaired frames"),
        ("estimator", giving("update", darkhole.Estimate(*FIELD), gives_covariance=True), "without one"),
        ("estimator", giving("update", darkhole.Estimate(*FIELD, covariance=np.eye(25))), "50 x 50"),
        ("estimator", giving("update", darkhole.Estimate(*FIELD, covariance=-np.eye(50))), "negative variance"),
    ],
)
def test_a_wrong_part_is_explained(recipe, role, part, words):
    with pytest.raises(darkhole.Error, match=words):
        darkhole.run(recipe, **{role: part})


def test_a_jacobian_too_large_for_memory_is_refused_and_still_multiplies(recipe):
    """As an array and its source it would take 51 GB, and the process is allowed 32."""
    mirror = {"actuators": 100, "pitch_um": 100}
    instrument = {"pupil.samples": 200, "mirrors": [mirror], "camera": {"size": (451, 451), "pixels_per_lambda_d": 9}}
    wide = {f"instrument.{name}": value for name, value in instrument.items()} | {
        "dark_hole": "Annulus(radius: (0, 25))"
    }

    class Greedy:
        def predict(self, context):
            assert context.field_of(np.ones(10_000)).shape == context.layout.field_shape
            return context.jacobian

        update = predict

    wide |= {"instrument.camera.peak_counts_per_s": 1e10, "instrument.camera.read_noise_counts": 2}

    class Blank:
        set_mirrors = staticmethod(lambda _: None)
        expose = staticmethod(lambda *_: np.ones((451, 451)))

    limits = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (32 * 10**9, limits[1]))
    try:
        with pytest.raises(darkhole.InputError, match=r"(?s)10000 actuators .* needs about 5\d\.\d GB.*`field_of`"):
            darkhole.Run(recipe, wide, estimator=Greedy(), backend=Blank())
    finally:
        resource.setrlimit(resource.RLIMIT_AS, limits)


@pytest.mark.parametrize("estimator", ["IntensityEkf()", "Batch()", Dense])
def test_a_controller_is_given_every_field_of_a_mixture_and_probes_the_mean(recipe, estimator):
    plans, steps = [], []

    class Both(Turning, Conjugation):
        def plan(self, context):
            plans.append(context)
            return super().plan(context)

        def step(self, context, estimate):
            steps.append(context)
            return super().step(context, estimate)

    changes, own = ({}, {"estimator": Dense()}) if estimator is Dense else ({"estimator": estimator}, {})
    changes |= {"instrument.bandwidth": 0.1, "probes": None}
    assert times_darker(darkhole.run(recipe, changes, controller=Both(), probes=Both(), **own)) > 20
    mixed, plain = steps[-1], plans[-1]
    [images] = mixed.layout.on_camera(mixed.model.jacobian()[90])
    assert len(images) > 1 and plain.prediction.field.shape == (1, 25)
    mean = plain.model.jacobian()[90, 0]
    assert_allclose(images[0, plain.layout.hole] / np.sqrt(len(images)), mean, atol=0.01 * abs(mean).max())
    if estimator == "IntensityEkf()":
        assert mixed.prediction.incoherent.shape == (1, 25)
        assert_allclose(plain.covariance.diagonal().reshape(2, 25).sum(0), plain.prediction.variance[0], rtol=0.05)


def test_the_contract_refuses_a_covariance_with_negative_eigenvalues():
    class Indefinite(Dense):
        def predict(self, context):
            estimate = super().predict(context)
            variance, side = estimate.covariance.diagonal().mean(), len(estimate.covariance)
            ripple = np.cos(np.arange(side) / 3)
            matrix = -1e3 * variance * np.outer(ripple, ripple)
            np.fill_diagonal(matrix, variance)
            return darkhole.Estimate(estimate.field, estimate.variance, covariance=matrix)

    with pytest.raises(darkhole.Error, match="not positive"):
        darkhole.check_estimator(Indefinite)
