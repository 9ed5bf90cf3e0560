"""Carrying a recipe out."""

from __future__ import annotations

import warnings
import weakref
from collections.abc import Iterator
from pathlib import Path

from . import _native
from ._adapters import BackendAdapter, EstimatorAdapter
from ._data import Estimate, PathName, Real, Record, command_from, estimate_from
from ._errors import InputError, RunWarning
from ._folder import RunFolder
from ._plugins import Backend, Estimator
from ._recipe import Model, Overrides, Recipe


class Run:
    """A run that your own code steps. Making one opens the backend and takes the first frames.

    However it ends, the mirrors are left with no probe on them, the backend is closed and the report
    is written. One that is closed early, as on leaving a `with` block, can be resumed.

    `seed` and `overrides` change the recipe. `out` is the run's folder, which must be new or empty;
    by default it is a numbered one under `runs/`. `backend` and `estimator` replace the recipe's.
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
        recipe: Recipe | PathName,
        overrides: Overrides | None = None,
        *,
        seed: int | None = None,
        out: PathName | None = None,
        backend: Backend | None = None,
        estimator: Estimator | None = None,
    ) -> None:
        recipe = (recipe if isinstance(recipe, Recipe) else Recipe(recipe)).replace(overrides or {})
        if seed is not None:
            recipe = recipe.replace({"seed": seed})
        bench = None if backend is None else BackendAdapter(backend, recipe.model().layout)
        self._begin(_native.Run.start(recipe._native, out, bench, adapted(estimator)))

    @classmethod
    def resume(cls, folder: PathName, *, backend: Backend | None = None, estimator: Estimator | None = None) -> Run:
        """Takes up an unfinished run. One that began with objects of your own needs such again."""
        bench = None if backend is None else BackendAdapter(backend, RunFolder(folder).layout)
        native = _native.Run.resume(folder, bench, adapted(estimator))
        if native.standing() is None:
            raise InputError(f"the run in {Path(folder)} is finished; open it with RunFolder")
        run = cls.__new__(cls)
        run._begin(native)
        return run

    def step(self) -> bool:
        """Takes one iteration and gives `True`, or gives `False` as the run is over."""
        stepped = False
        try:
            stepped = self._native.step()
        finally:
            self._catch_up()
            if not stepped:
                self.close()
        return stepped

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

    def _begin(self, native: _native.Run) -> None:
        self._native = native
        # This runs at exit too, while there is still an interpreter for a Python backend to close in.
        self._close = weakref.finalize(self, native.close)
        self._warned = 0
        try:
            self._catch_up()
        except BaseException:
            self.close()
            raise

    def _catch_up(self) -> None:
        if (standing := self._native.standing()) is None:
            return
        if not hasattr(self, "model"):
            self.path, self.model = standing["folder"], Model(standing["model"])
        self.record = Record(**standing["record"])
        self.command = command_from(self.model.layout, standing["command"])
        self.estimate = estimate_from(self.model.layout, standing["estimate"])
        for message in standing["warnings"][self._warned :]:
            self._warned += 1
            warnings.warn_explicit(message, RunWarning, str(self.path / "recipe.ron"), 0)


def adapted(estimator: Estimator | None) -> EstimatorAdapter | None:
    return None if estimator is None else EstimatorAdapter(estimator)


def run(
    recipe: Recipe | PathName,
    overrides: Overrides | None = None,
    *,
    seed: int | None = None,
    out: PathName | None = None,
    backend: Backend | None = None,
    estimator: Estimator | None = None,
) -> RunFolder:
    """Runs a recipe to its end, and gives its folder. `Run` explains the arguments."""
    return Run(recipe, overrides, seed=seed, out=out, backend=backend, estimator=estimator).finish()


def resume(folder: PathName, *, backend: Backend | None = None, estimator: Estimator | None = None) -> RunFolder:
    """Continues an interrupted run to its end. A finished one is left as it is."""
    opened = RunFolder(folder)
    if opened.summary["status"] == "finished":
        return opened
    return Run.resume(folder, backend=backend, estimator=estimator).finish()
