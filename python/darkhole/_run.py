"""Carrying a recipe out."""

from __future__ import annotations

import warnings
import weakref
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, TypeAlias, TypeVar

from . import _native
from ._adapters import PARTS, BackendAdapter
from ._data import Estimate, Layout, PathName, Real, Record, command_from, estimate_from
from ._errors import InputError, RunWarning
from ._folder import RunFolder
from ._own_model import ModelAdapter
from ._plugins import Backend, Controller, Estimator, OwnModel, ProbeStrategy
from ._recipe import MOST_THREADS, Model, Overrides, Recipe, RecipeLike, recipe_from, thread_count

Adapters: TypeAlias = dict[str, tuple[str | None, object]]
Progress = TypeVar("Progress")
NO_BACKEND: Any = object()
"""For the run of a `Loop`."""


class Run:
    """A run that your own code steps. Making one opens the backend and takes the first frames.

    However it ends, the mirrors are left with no probe on them, the backend is closed and the report
    is written. One that is closed early, as on leaving a `with` block, can be resumed.

    `seed` and `overrides` change the recipe. `out` is the run's folder, which must be new or empty;
    by default it is a numbered one under `runs/`. It computes on so many `threads`, by default one for each core.
    `model`, `backend`, `estimator`, `controller` and `probes` are objects that replace the recipe's.
    """

    path: Path
    """Its folder."""
    model: Model
    record: Record
    """The latest row of the history."""
    command: Real
    """The control command that the mirrors hold: (mirror, y, x) in nm."""
    estimate: Estimate | None
    """The estimate at that command."""

    def __init__(
        self,
        recipe: RecipeLike,
        overrides: Overrides | None = None,
        *,
        seed: int | None = None,
        out: PathName | None = None,
        threads: int | None = None,
        model: OwnModel | Model | None = None,
        backend: Backend | None = None,
        estimator: Estimator | None = None,
        controller: Controller | None = None,
        probes: ProbeStrategy | None = None,
    ) -> None:
        recipe = recipe_from(recipe, overrides, seed)
        adapters = adapters_for(
            lambda: recipe.layout,
            model=model,
            backend=backend,
            estimator=estimator,
            controller=controller,
            probes=probes,
        )
        native = _native.Run.start(recipe._native, out, adapters, thread_count(threads))
        self._begin(native, recipe, threads, has_own_model=model is not None)

    @classmethod
    def resume(
        cls,
        folder: PathName,
        *,
        threads: int | None = None,
        model: OwnModel | Model | None = None,
        backend: Backend | None = None,
        estimator: Estimator | None = None,
        controller: Controller | None = None,
        probes: ProbeStrategy | None = None,
    ) -> Run:
        """Takes up an unfinished run. One that began with objects of your own needs such again.

        By default it has the threads that it began with, as another count gives other rounding.
        """
        opened = RunFolder(folder)
        threads = thread_count(threads) or min(opened.summary["threads"], MOST_THREADS) or None
        adapters = adapters_for(
            lambda: opened.layout,
            model=model,
            backend=backend,
            estimator=estimator,
            controller=controller,
            probes=probes,
        )
        native = _native.Run.resume(folder, adapters, threads)
        if native.standing() is None:
            raise InputError(f"the run in {Path(folder)} is finished; open it with RunFolder")
        run = cls.__new__(cls)
        run._begin(native, Recipe(opened.path / "recipe.ron"), threads, has_own_model=model is not None)
        return run

    def step(self) -> bool:
        """Takes one iteration and gives `True`, or gives `False` as the run is over."""
        return self._advance(self._native.step)

    def finish(self) -> RunFolder:
        """Takes all the iterations that are left."""
        with self:
            while self.step():
                pass
        return RunFolder(self.path)

    def close(self) -> None:
        """Lets go of the backend and the folder."""
        self._close()

    def __iter__(self) -> Iterator[Record]:
        """Steps to the end, and gives each iteration's record."""
        while self.step():
            yield self.record

    def __enter__(self) -> Run:  # noqa: PYI034 (Python 3.10 has no `Self`)
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _repr_html_(self) -> str:
        return RunFolder(self.path)._repr_html_()

    def _begin(self, native: _native.Run, recipe: Recipe, threads: int | None, has_own_model: bool) -> None:
        # The recipe holds the files of its arrays, which the run reads again at its end.
        self._native, self._recipe = native, recipe
        self._remake_model = None if has_own_model else partial(recipe.model, threads=threads)
        # This runs at exit too, while there is still an interpreter for a Python backend to close in.
        self._close = weakref.finalize(self, native.close)
        self._warned = 0
        try:
            self._catch_up()
        except BaseException:
            self.close()
            raise

    def _advance(self, work: Callable[[], Progress]) -> Progress:
        """Does `work`, and closes the run if that fails or gives nothing."""
        progress = None
        try:
            progress = work()
        finally:
            self._catch_up()
            if not progress:
                self.close()
        return progress

    def _catch_up(self) -> None:
        if (standing := self._native.standing()) is None:
            return
        if not hasattr(self, "model"):
            self.path, self.model = standing["folder"], Model(standing["model"], self._remake_model)
        self.record = Record(**standing["record"])
        self.command = command_from(self.model.layout, standing["command"])
        self.estimate = estimate_from(self.model.layout, standing["estimate"])
        for message in standing["warnings"][self._warned :]:
            self._warned += 1
            warnings.warn_explicit(message, RunWarning, str(self.path / "recipe.ron"), 0)


def adapters_for(layout: Callable[[], Layout], **objects: object) -> Adapters:
    """By its role, the name and an adapter of each object that is given."""

    def adapter(role: str, given: object) -> object:
        if role == "model":
            return given._native if isinstance(given, Model) else ModelAdapter(given)
        return BackendAdapter(given, layout()) if role == "backend" else PARTS[role](given)

    adapters: Adapters = {}
    for role, given in objects.items():
        if given is NO_BACKEND:
            adapters["no backend"] = None, None
        elif given is not None:
            adapters[role] = type(given).__name__, adapter(role, given)
    return adapters


def run(
    recipe: RecipeLike,
    overrides: Overrides | None = None,
    *,
    seed: int | None = None,
    out: PathName | None = None,
    threads: int | None = None,
    model: OwnModel | Model | None = None,
    backend: Backend | None = None,
    estimator: Estimator | None = None,
    controller: Controller | None = None,
    probes: ProbeStrategy | None = None,
) -> RunFolder:
    """Runs a recipe to its end, and gives its folder. `Run` explains the arguments."""
    return Run(
        recipe,
        overrides,
        seed=seed,
        out=out,
        threads=threads,
        model=model,
        backend=backend,
        estimator=estimator,
        controller=controller,
        probes=probes,
    ).finish()


def resume(
    folder: PathName,
    *,
    threads: int | None = None,
    model: OwnModel | Model | None = None,
    backend: Backend | None = None,
    estimator: Estimator | None = None,
    controller: Controller | None = None,
    probes: ProbeStrategy | None = None,
) -> RunFolder:
    """Continues an interrupted run to its end. A finished one is left as it is."""
    opened = RunFolder(folder)
    if opened.summary["status"] == "finished":
        return opened
    return Run.resume(
        folder, threads=threads, model=model, backend=backend, estimator=estimator, controller=controller, probes=probes
    ).finish()
