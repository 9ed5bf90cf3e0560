"""Sweeps, held against the command's and against single runs."""

import json
import signal
import subprocess
import sys
import threading
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import darkhole

SHORT = {"stop.iterations": 2}


def command(words):
    return subprocess.run(
        [sys.executable, "-m", "darkhole", *words.split()], capture_output=True, text=True, check=False
    )


class Descent:
    """Steps down the gradient."""

    def __init__(self, gain=0.5):
        self.gain = gain

    def step(self, context, estimate):
        slope = context.adjoint(estimate.field)
        return -self.gain * slope * np.sum(slope**2) / np.sum(abs(context.field_of(slope)) ** 2)


def test_it_writes_the_table_of_the_command(recipe):
    found = darkhole.sweep("recipe.ron", SHORT, seeds=[7, 3], vary={"probes.pairs": [1, 2]}, stage=0, out="python")
    flags = "--set stop.iterations=2 --seeds 3,7 --vary probes.pairs=1,2 --stage 0 --out command --json"
    assert found.cases == json.loads(command(f"sweep recipe.ron {flags}").stdout)["cases"]
    assert found.table.read_text() == Path("command/sweep.csv").read_text()
    assert "2/2" in str(found) and (found.path / "report.html").exists()


def test_objects_of_ones_own_are_new_in_each_run_and_are_compared_by_name(recipe):
    controllers = ["Efc()", Descent, partial(Descent, gain=0.1)]
    found = darkhole.sweep(recipe, SHORT, seeds=2, vary={"controller": controllers}, backend=darkhole.Simulator, jobs=2)
    names = [f"controller={name} backend=Simulator" for name in ("Efc()", "Descent", "Descent(gain=0.1)")]
    rows = json.loads(command(f"compare {found.path} --by true --json").stdout)["rows"]
    assert [(row["name"], row["finished"]) for row in rows] == [(name, 2) for name in names]
    alone = darkhole.run(recipe, SHORT, seed=2, threads=1, controller=Descent(0.1), out="alone")
    swept = found.runs(names[2])[1]
    assert_array_equal(swept.history["contrast_true"], alone.history["contrast_true"])
    assert rows[2]["last_contrast"]["median"] == pytest.approx(
        pd.read_csv(found.table).query("controller == 'Descent(gain=0.1)' and iteration == 2").contrast_true.median()
    )
    single = json.loads(command(f"compare alone {swept.path} --json").stdout)["rows"]
    assert single[0]["settings"] == "controller=Descent" and "controller=Descent(gain=0.1)" in single[1]["settings"]


@pytest.mark.parametrize("stop", [ZeroDivisionError, KeyboardInterrupt])
def test_one_that_was_stopped_goes_on_from_where_it_was_though_its_recipe_has_arrays(recipe, stop):
    made, is_stopped = [], threading.Event()

    class Fragile(Descent):
        def step(self, context, estimate):
            if len(made) == 2 and not is_stopped.is_set():
                is_stopped.set()
                if stop is ZeroDivisionError:
                    raise stop
                signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
            return super().step(context, estimate)

    def mine():
        made.append(Fragile())
        return made[-1]

    def sweep(out, maker):
        changes = SHORT | {"instrument.mirrors.0.gains": np.full((14, 14), 0.9)}
        return darkhole.sweep(recipe, changes, seeds=3, vary={"controller": {"mine": maker}}, jobs=1, out=out)

    with pytest.raises(stop):
        sweep("left", mine)
    statuses = pd.read_csv("left/sweep.csv").groupby("seed").status.first()
    assert statuses[1] == "finished" and statuses[3] == "waiting"
    assert "own controller, mine" in command("resume left").stderr
    first = Path("left/runs/0000/summary.json").stat().st_mtime_ns
    assert sweep("left", mine).table.read_text() == sweep("whole", Descent).table.read_text()
    assert Path("left/runs/0000/summary.json").stat().st_mtime_ns == first


def test_a_run_that_fails_is_a_warning_unless_all_do(recipe):
    with pytest.warns(darkhole.RunWarning, match="estimator=Batch.*two or more probe pairs"):
        found = darkhole.sweep([recipe, recipe], SHORT, vary={"estimator": ["Kalman", "Batch"]})
    assert [(case["name"], case["finished"]) for case in found.cases[1:3]] == [
        ("recipe-1 estimator=Batch", 0),
        ("recipe-2 estimator=Kalman", 1),
    ]
    with pytest.raises(darkhole.InputError, match="two or more probe pairs"):
        darkhole.sweep(recipe, {"estimator": "Batch"}, controller=Descent)


def test_mistakes_are_refused_before_any_run(recipe):
    for arguments, words in [
        ({"controller": Descent()}, "give the class Descent"),
        ({"vary": {"controller": [lambda: 1, lambda: 2]}}, "different names"),
        ({"vary": {"controller": ["Efc"]}, "controller": Descent}, "varied twice"),
        ({"vary": {"probes.pairs": "1,2"}}, "a list"),
        ({"vary": {"probes.pairs": []}}, "no values"),
        ({"vary": {"probes.pair": [1]}}, "did you mean"),
        ({"seeds": 0}, "no `seeds`"),
        ({"seeds": [-1]}, "whole numbers"),
        ({"seeds": 10**12}, "more than"),
        ({"jobs": 0}, "from 1"),
        ({"stage": 1}, "no recipe has a stage 1"),
    ]:
        with pytest.raises(darkhole.InputError, match=words):
            darkhole.sweep(recipe, **arguments)
    with pytest.raises(darkhole.InputError, match="needs a recipe"):
        darkhole.sweep([])
    assert not Path("runs").exists()
