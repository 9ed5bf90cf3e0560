"""Threads, other processes, and what can be sent to them."""

import multiprocessing
import os
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import darkhole

pytestmark = pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning", "ignore::darkhole.RunWarning")
TIMEOUT_S = 120


def dig(recipe, seed):
    return darkhole.run(recipe, seed=seed, threads=2)


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_other_processes_give_the_parents_numbers(recipe, method):
    # The filter of the defaults does part of its work while the frames are taken.
    changes = {"estimator": "Iekf()", "stop.iterations": 2, "instrument.mirrors.0.gains": np.full((14, 14), 0.9)}
    recipe = recipe.replace(changes)
    model, commands = recipe.model(), np.random.default_rng(1).normal(0, 2, (2, 14, 14))
    ours, jacobians = [dig(recipe, seed) for seed in (1, 2)], [model.jacobian(command) for command in commands]
    with multiprocessing.get_context(method).Pool(2) as pool:
        theirs = pool.map_async(partial(dig, recipe), [1, 2]).get(TIMEOUT_S)
        assert_allclose(pool.map_async(model.jacobian, commands).get(TIMEOUT_S), jacobians, atol=1e-9)
        with pytest.raises(darkhole.InputError, match="seed"):
            pool.apply_async(dig, (recipe, -1)).get(TIMEOUT_S)
    assert_array_equal([folder.command for folder in theirs], [folder.command for folder in ours])
    assert recipe.check() == []


def test_a_forked_process_can_use_its_parents_model_but_not_its_run(recipe):
    def child():
        assert_array_equal(run.model.jacobian(), jacobian)
        with pytest.raises(darkhole.InputError, match="belongs to the process"):
            run.step()
        with pytest.raises(darkhole.InputError, match="belongs to the process"):
            loop.tell([np.ones(recipe.layout.camera_shape)])

    with darkhole.Run(recipe) as run, darkhole.Loop(recipe) as loop:
        jacobian, process = run.model.jacobian(), multiprocessing.get_context("fork").Process(target=child)
        process.start()
        process.join(TIMEOUT_S)
        process.kill()
        assert process.exitcode == 0 and darkhole.RunFolder(run.path).summary["status"] == "running"
        assert run.finish().summary["status"] == "finished"
    assert_array_equal(pickle.loads(pickle.dumps(run.model)).field(), run.model.field())


def test_threads_are_set_for_each_run_and_kept_on_resuming(recipe):
    for threads in 3, 1:
        with darkhole.Run(recipe, threads=threads) as run:
            run.step()
        resumed = darkhole.resume(run.path)
        assert resumed.summary["threads"] == threads
        assert_array_equal(resumed.command, darkhole.run(recipe, threads=threads).command)
    for wrong in 0, -1, 1.5, "2", 10**6:
        with pytest.raises(darkhole.InputError, match="`threads` must be"):
            darkhole.run(recipe, threads=wrong)


def test_objects_are_called_on_their_runs_own_thread_and_may_compute_there(recipe):
    class Nested:
        def step(self, context, estimate):
            self.callers.add(threading.get_ident())
            return -1e-3 * context.adjoint(context.model.field(context.command)[:, context.layout.hole])

    def callers_of_a_run(_):
        controller = Nested()
        controller.callers = set()
        darkhole.run(recipe, {"stop.iterations": 2}, controller=controller, threads=1)
        return controller.callers == {threading.get_ident()}

    with ThreadPoolExecutor(3) as pool:
        assert all(pool.map(callers_of_a_run, range(3), timeout=TIMEOUT_S))
    assert len(os.listdir("runs")) == 3
