"""A laboratory's own loop, held against a backend on the same bench."""

import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import darkhole


class Bench:
    """The model with bumps on its mirror."""

    def __init__(self, recipe):
        self.model, self.bumps_nm = recipe.model(), np.random.default_rng(1).normal(0, 2, (1, 14, 14))

    def set_mirrors(self, heights_nm):
        self.heights_nm = np.array(heights_nm)

    def expose(self, seconds, wavelength_nm):
        field = self.model.field(self.heights_nm + self.bumps_nm)[self.model.layout.bands_nm.index(wavelength_nm)]
        return abs(field) ** 2 * self.model.layout.peak_counts_per_s * seconds

    def frames_of(self, shots):
        for shot in shots:
            self.set_mirrors(shot.command)
            yield self.expose(shot.exposure_s, shot.wavelength_nm)


@pytest.mark.parametrize("monitor_every", [0, 1])
def test_it_gives_the_shots_and_commands_of_a_run(recipe, monitor_every):
    changes = {"instrument.bands_nm": [620, 650], "instrument.mirrors.0.max_height_nm": 5, "probes.pairs": 2}
    recipe = recipe.replace(changes | {"monitor_every": monitor_every})
    bench, batches, commands = Bench(recipe), [], []
    whole = darkhole.run(recipe, backend=bench)
    with darkhole.Loop(recipe) as loop:
        while shots := loop.ask():
            batches.append(shots)
            commands.append(loop.tell(bench.frames_of(shots)))
    assert [len(shots) for shots in batches] == [2] + ([4, 2] * 6 if monitor_every else [4] * 6 + [2])
    for number, shot in enumerate(shot for shots in batches for shot in shots):
        frame = whole.frame(number)
        assert (shot.purpose, shot.pair, shot.band) == (frame.purpose, frame.pair, frame.band)
        assert_array_equal(shot.command, frame.command)
    assert_array_equal(
        commands[1 :: 1 + monitor_every][:6], [whole.iteration(number).command for number in range(1, 7)]
    )
    assert_array_equal(loop.command, whole.command)
    assert loop.folder.summary["status"] == "finished"
    with pytest.raises(darkhole.InputError, match="over"):
        loop.tell([])


def test_wrong_frames_lose_nothing_and_a_loop_that_is_left_resumes(recipe):
    bench = Bench(recipe)
    with darkhole.Loop(recipe, out="run") as loop:
        for _ in range(3):
            frames = list(bench.frames_of(loop.ask()))
            for wrong, words in [(frames * 2, "one for each shot"), ([frame.T for frame in frames], r"\(13, 33\)")]:
                with pytest.raises(darkhole.InputError, match=words):
                    loop.tell(wrong)
            loop.tell(frames)
    assert loop.ask() == [] and loop.folder.summary["status"] == "interrupted"
    assert_array_equal(loop.command, loop.folder.iteration(1).command)
    with darkhole.Loop.resume("run") as loop:
        assert_array_equal(loop.command, darkhole.RunFolder("run").iteration(1).command)
        while shots := loop.ask():
            loop.tell(bench.frames_of(shots))
    assert_array_equal(loop.command, darkhole.run(recipe, backend=bench).command)


def test_a_failure_is_raised_in_the_callers_thread(recipe):
    class Broken:
        def step(self, context, estimate):
            return 1 / 0

    with pytest.raises(darkhole.InputError, match="two or more"):
        darkhole.Loop(recipe, {"estimator": "Batch()"})
    bench, loop = Bench(recipe), darkhole.Loop(recipe, controller=Broken())
    loop.tell(bench.frames_of(loop.ask()))
    with pytest.raises(ZeroDivisionError):
        loop.tell(bench.frames_of(loop.ask()))
    assert loop.ask() == [] and not loop.command.any() and loop.folder.summary["status"] == "failed"


def test_a_program_may_end_in_the_middle_of_one():
    code = "import darkhole, numpy; loop = darkhole.Loop('recipe.ron', out='run'); loop.tell([numpy.ones((13, 33))])"
    ended = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True, timeout=120)
    assert ended.stderr == "" and darkhole.RunFolder("run").summary["status"] == "interrupted"
