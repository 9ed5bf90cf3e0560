"""The simulator as an object, held against a run that names it."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import darkhole

SEQUENCE = {
    "instrument.bands_nm": [620, 650],
    "instrument.sensor": "Fourier(mirror: 0, cycles: (4, 5))",
    "instrument.overheads.readout_s": 2,
    "instrument.camera.calibration": "(electrons_per_count: 2)",
    "backend.drift_nm_per_root_s": 0.05,
    "stop.iterations": 2,
    "then": """[(
        target: (peak_counts_per_s: 3e9, planets: [(position: (5, 0), contrast: 1e-5)], roll_deg: 5, slew_s: 50),
        stop: (iterations: 2),
    )]""",
    "seed": 4,
}


class Wrapper:
    def __init__(self, recipe):
        self.simulator = darkhole.Simulator(recipe)
        self.set_mirrors, self.expose, self.point = (
            self.simulator.set_mirrors,
            self.simulator.expose,
            self.simulator.point,
        )


@pytest.mark.parametrize("make", [darkhole.Simulator, Wrapper])
def test_it_gives_the_frames_and_the_truth_of_a_run(recipe, make):
    recipe = recipe.replace(SEQUENCE)
    named, given = darkhole.run(recipe), darkhole.run(recipe, backend=make(recipe))
    assert_allclose(given.frame(-1).counts, named.frame(-1).counts)
    for column in "frames", "contrast_measured", "contrast_true":
        assert_allclose(given.history[column], named.history[column], rtol=1e-9)


def test_a_subclass_changes_the_bench_and_resumes(recipe):
    class Stuck(darkhole.Simulator):
        def set_mirrors(self, heights_nm):
            heights_nm[0][7, 7] = 30
            super().set_mirrors(heights_nm)

    recipe = recipe.replace({"backend.drift_nm_per_root_s": 0.05, "stop.iterations": 3})
    whole, by_hand = darkhole.run(recipe, backend=Stuck(recipe)), darkhole.Simulator(recipe)
    poke = np.zeros((1, 14, 14))
    poke[0, 7, 7] = 30
    by_hand.set_mirrors(poke)
    assert_array_equal(by_hand.expose(0.1, 635), whole.frame(0).counts)
    assert_allclose(by_hand.true_field(), whole.iteration(0).true_field, rtol=1e-6)

    state, following = by_hand.save(), by_hand.expose(0.1, 635)
    (other := darkhole.Simulator(recipe)).restore(state)
    assert_array_equal(other.expose(0.1, 635), following)
    with darkhole.Run(recipe, backend=Stuck(recipe), out="left") as run:
        run.step()
    assert darkhole.resume("left", backend=Stuck(recipe)).summary["iterations"] == 3


def test_mistakes_are_refused(recipe):
    bench = darkhole.Simulator(recipe)
    for mistake, words in [
        (lambda: darkhole.Simulator(recipe, {"backend": 'Process(command: ["true"])'}), "not the simulator"),
        (lambda: bench.set_mirrors(np.zeros((14, 13))), "shape"),
        (lambda: bench.set_mirrors(np.full((14, 14), np.nan)), "finite"),
        (lambda: bench.expose(0.1, 0.635), "not a band"),
        (lambda: bench.expose(-1, 635), "-1 s"),
        (lambda: bench.point(peak_counts_per_s=0), "above 0"),
        (lambda: bench.point(magnitude=3), "instrument.star.magnitude"),
        (lambda: bench.restore({}), "frames"),
    ]:
        with pytest.raises(darkhole.Error, match=words):
            mistake()
