"""Recipes, and objects of one's own, over seeds and grids of settings."""

from __future__ import annotations

import json
import numbers
import os
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, TypeAlias

from . import _native
from ._data import PathName
from ._errors import Error, InputError, RunWarning
from ._folder import RunFolder
from ._plugins import Backend, Controller, Estimator, OwnModel, ProbeStrategy
from ._recipe import Model, Overrides, Recipe, RecipeLike, recipe_from, thread_count
from ._run import adapters_for
from ._settings import Writer

Values: TypeAlias = Iterable[object] | Mapping[str, object]
Makers: TypeAlias = dict[tuple[str, str], Callable[..., object]]
"""What makes each object of a user's, by its role and its name."""

ROLES = "model", "backend", "estimator", "controller", "probes"
MADE_FROM_RECIPE = "model", "backend"
# On Windows, Ctrl-C does not end a wait for a thread.
SIGNALS_EVERY_S = 0.2


@dataclass(frozen=True)
class Sweep:
    """What `sweep` found. Printing it gives each case's median contrast."""

    path: Path
    """Its folder, which has `report.html` and which `darkhole compare` takes."""
    table: Path
    """Its `sweep.csv`, with a row for each iteration of each run."""
    cases: list[dict[str, Any]]
    """For each case its `name`, its `runs`, how many `finished`, and their `median_contrast`."""
    _text: str = field(repr=False)
    _runs: list[tuple[Path, str]] = field(repr=False)

    def runs(self, case: str) -> list[RunFolder]:
        """The runs of the case with this name, in the order of their seeds. One that could not begin is left out."""
        if case not in (names := [other["name"] for other in self.cases]):
            raise InputError(f"there is no case named {case!r}; choose from {names}")
        return [RunFolder(folder) for folder, name in self._runs if name == case and folder.exists()]

    def __fspath__(self) -> str:
        return str(self.path)

    def __str__(self) -> str:
        return self._text


def sweep(
    recipes: RecipeLike | Iterable[RecipeLike],
    overrides: Overrides | None = None,
    *,
    seeds: int | Iterable[int] | None = None,
    vary: Mapping[str, Values] | None = None,
    stage: int | None = None,
    out: PathName | None = None,
    jobs: int | None = None,
    threads: int = 1,
    model: Callable[[Recipe], OwnModel | Model] | None = None,
    backend: Callable[[Recipe], Backend] | None = None,
    estimator: Callable[[], Estimator] | None = None,
    controller: Callable[[], Controller] | None = None,
    probes: Callable[[], ProbeStrategy] | None = None,
) -> Sweep:
    """Runs recipes over seeds and a grid of settings, as `darkhole sweep` does, and writes the same folder.

    `seeds` is a list, or a count for the seeds from 1. `vary` gives each path a list of values, or a dictionary of them
    by their names. `stage` also scores each run by its mean contrast over that stage.

    Each run needs new objects, so one of your own is given as its class, or as any function that makes it: as a value
    in `vary`, or as the argument for its role. A backend or a model is made from the run's `Recipe`, with its seed.

    So many `jobs` go on at a time, each on its own thread: by default one for each core, or one in all on a backend
    that may be real. A run that fails gives a `RunWarning`, unless all do. An exception in an object of yours stops the
    sweep, as Ctrl-C does. The same call with the same `out` continues it.
    """
    several = [recipes] if isinstance(recipes, Recipe | str | os.PathLike | Mapping) else recipes
    resolved = [recipe_from(recipe, overrides) for recipe in several]
    own = zip(ROLES, (model, backend, estimator, controller, probes), strict=True)
    grid = Grid([*(vary or {}).items(), *((role, [maker]) for role, maker in own if maker is not None)])
    jobs = None if jobs is None else whole("jobs", jobs, least=1)
    means = jobs, thread_count(threads) or 1, None if stage is None else whole("stage", stage)
    native = _native.Sweep([recipe._native for recipe in resolved], grid.axes, seed_list(seeds), means, out)
    try:
        failures = carry_out(native, grid.makers, threads=means[1])
    finally:
        text, tally = native.close()
    if len(failures) == len(runs := native.runs()):
        raise failures[0]
    for run in sorted(failures):
        warnings.warn(native.trouble(run), RunWarning, stacklevel=2)
    found = json.loads(tally)
    return Sweep(Path(found["folder"]), Path(found["table"]), found["cases"], text, runs)


def carry_out(native: _native.Sweep, makers: Makers, threads: int) -> dict[int, Error]:
    """Does the runs that are unfinished, and gives the error of each that fails."""

    failures: dict[int, Error] = {}
    waiting = deque(native.unfinished())

    def attempt(run: int) -> None:
        resolved, names = native.parts(run)
        recipe = Recipe._around(resolved, [])
        objects = {
            role: makers[role, name](recipe) if role in MADE_FROM_RECIPE else makers[role, name]()
            for role, name in names.items()
        }
        adapters = adapters_for(lambda: recipe.layout, **objects)
        try:
            native.carry_out(run, adapters, threads)
        except Error as error:
            failures[run] = error

    # Only this thread begins runs, so none begins after an exception.
    with ThreadPoolExecutor(jobs := native.jobs()) as pool:
        active: set[Future[None]] = set()
        try:
            while waiting or active:
                while waiting and len(active) < jobs:
                    active.add(pool.submit(attempt, waiting.popleft()))
                ended, active = wait(active, SIGNALS_EVERY_S, FIRST_COMPLETED)
                for future in ended:
                    future.result()
        finally:
            native.stop()
    return failures


class Grid:
    """The name and the recipe's text of each value of each path. An object of a user's has a maker in place of text."""

    def __init__(self, varied: Iterable[tuple[str, Values]]) -> None:
        self.writer = Writer()
        self.makers: Makers = {}
        self.axes = [(path, self.axis(path, values)) for path, values in varied]

    def axis(self, path: str, values: Values) -> list[tuple[str, str | None]]:
        if isinstance(values, str) or not isinstance(values, Iterable):
            raise InputError(f"`vary` needs a list of values for `{path}`, not {values!r:.60}")
        axis = [self.value(path, value) for value in (values.values() if isinstance(values, Mapping) else values)]
        names = [str(name) for name in values] if isinstance(values, Mapping) else [name for name, _ in axis]
        if len(set(names)) < len(names):
            raise InputError(f"the values of `{path}` need different names, not {names}; give a dictionary of them")
        self.makers |= {(path, name): one for name, (_, one) in zip(names, axis, strict=True) if callable(one)}
        return [(name, None if callable(one) else one) for name, (_, one) in zip(names, axis, strict=True)]

    def value(self, path: str, value: object) -> tuple[str, str | Callable[..., object]]:
        """Its usual name, and its text or its maker."""
        if path in ROLES and callable(value):
            return name_of(value), value
        if path in ROLES and not isinstance(value, str | Mapping):
            raise InputError(f"each run needs a new {path}: give the class {type(value).__name__}, or a function")
        files = len(self.writer.files)
        text = self.writer.override(path, value).removeprefix(f"{path}=")
        # The text of an array is the name of a temporary file.
        return " ".join(text.split()) if len(self.writer.files) == files else f"array-{files + 1}", text


def name_of(maker: Callable[..., object]) -> str:
    if not isinstance(maker, partial):
        return str(getattr(maker, "__name__", type(maker).__name__))
    arguments = [*map(repr, maker.args), *(f"{key}={value!r}" for key, value in maker.keywords.items())]
    return f"{name_of(maker.func)}({', '.join(arguments)})"


def seed_list(seeds: int | Iterable[int] | None) -> list[int]:
    """Empty for each recipe's own."""
    if seeds is None:
        return []
    every = seeds if isinstance(seeds, Iterable) else range(1, whole("seeds", seeds) + 1)
    # One too many is enough for the refusal.
    if not (listed := [whole("seeds", seed) for seed in islice(every, _native.MOST_RUNS + 1)]):
        raise InputError("there are no `seeds`; give a count such as 20, or a list")
    return listed


def whole(name: str, number: object, least: int = 0) -> int:
    if not isinstance(number, numbers.Integral) or not least <= int(number) < 2**64:
        raise InputError(f"`{name}` takes only whole numbers from {least}, not {number!r:.60}")
    return int(number)
