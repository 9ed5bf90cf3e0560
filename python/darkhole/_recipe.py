"""Recipes and their optical models."""

from __future__ import annotations

import numbers
import os
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from . import _native
from ._data import Complex, Layout, PathName, Real, heights_of, layout_from
from ._errors import Error, InputError
from ._settings import ArrayFile, Writer

Overrides: TypeAlias = Mapping[str, object]

MOST_THREADS = 1024


class Recipe:
    """A recipe with every setting resolved and within its range. Reading one starts nothing.

    It is made from a file, or from a dictionary of the same fields. There a choice is `"Both"`, `"Vortex(charge: 6)"`
    or `{"Vortex": {"charge": 6}}`, and an array can stand wherever a file can.

    `overrides` maps dotted paths to such values, and is checked as `--set` is: `{"stop.iterations": 20,
    "estimator": "Kalman(passes: 2)"}`. A string there is read as the recipe's own language.
    """

    def __init__(self, path: PathName | Mapping[str, object], overrides: Overrides | None = None) -> None:
        writer = Writer()
        if isinstance(path, Mapping):
            self._native = _native.Recipe.from_text(f"Experiment{writer.write(path, 'Experiment', '')}", ".")
        else:
            self._native = _native.Recipe.load(path)
        self._native = overridden(self._native, overrides or {}, writer)
        self._files = writer.files

    @classmethod
    def from_text(cls, text: str, folder: PathName = ".") -> Recipe:
        """Reads a recipe's text, whose paths start from `folder`."""
        return cls._around(_native.Recipe.from_text(text, folder), [])

    def replace(self, overrides: Overrides) -> Recipe:
        """A copy with these fields replaced, in their order."""
        writer = Writer()
        return self._around(overridden(self._native, overrides, writer), self._files + writer.files)

    def check(
        self,
        *,
        model: object = None,
        backend: object = None,
        estimator: object = None,
        controller: object = None,
        probes: object = None,
    ) -> list[str]:
        """Makes every check that needs no frame, as `darkhole check` does, and gives the warnings.

        Objects of your own replace the recipe's parts, as in a `Run`.
        """
        from ._run import adapters_for  # A run needs a recipe, so it cannot be imported first.

        parts = {"estimator": estimator, "controller": controller, "probes": probes}
        return self._native.check(adapters_for(lambda: self.layout, model=model, backend=backend, **parts))

    @cached_property
    def layout(self) -> Layout:
        """Its mirrors' sizes, its camera and its dark hole. It needs no optics."""
        return layout_from(self._native.layout())

    def model(self, *, threads: int | None = None) -> Model:
        """The model that it names, by default the instrument's optics. It computes on so many `threads`."""
        return Model(self._native.model(thread_count(threads)), partial(self.model, threads=threads))

    def to_ron(self) -> str:
        """The resolved recipe: every setting, with the instrument written out and absolute paths.

        The files that it names for arrays last only as long as this recipe. `save` keeps them.
        """
        return self._native.to_ron()

    def save(self, path: PathName) -> None:
        """Writes the recipe for the command line, with its arrays and files in `inputs/` beside it."""
        self._native.save(path)

    def __reduce__(self) -> tuple[object, ...]:
        return unpickled, (self.to_ron(), {file.path.parent.name: file for file in self._files})

    @classmethod
    def _around(cls, native: _native.Recipe, files: Iterable[ArrayFile]) -> Recipe:
        recipe = cls.__new__(cls)
        recipe._native = native
        recipe._files = [file for file in files if file.path.parent.name in native.to_ron()]
        return recipe


RecipeLike: TypeAlias = Recipe | PathName | Mapping[str, object]


def recipe_from(recipe: RecipeLike, overrides: Overrides | None = None, seed: int | None = None) -> Recipe:
    recipe = (recipe if isinstance(recipe, Recipe) else Recipe(recipe)).replace(overrides or {})
    return recipe if seed is None else recipe.replace({"seed": seed})


def unpickled(text: str, files: dict[str, ArrayFile]) -> Recipe:
    """The recipe whose text has these files under other folders' names, perhaps of another computer."""
    for folder, file in files.items():
        text = file.in_place_of(folder, text)
    return Recipe._around(_native.Recipe.from_text(text, "."), files.values())


def overridden(recipe: _native.Recipe, overrides: Overrides, writer: Writer) -> _native.Recipe:
    if not isinstance(overrides, Mapping):
        raise InputError("overrides map paths to values, such as {'stop.iterations': 20}")
    for path, value in overrides.items():
        recipe = recipe.with_override(writer.override(str(path), value))
    return recipe


def thread_count(threads: int | None) -> int | None:
    if threads is None:
        return None
    if not isinstance(threads, numbers.Integral) or not 1 <= int(threads) <= MOST_THREADS:
        raise InputError(f"`threads` must be a whole number from 1 to {MOST_THREADS}, or None, not {threads!r}")
    return int(threads)


class Model:
    """An instrument as its operators know it, from `Recipe.model`.

    A `command` is an array of (mirror, y, x) in nm, the name of a file or run folder that holds one,
    or `None` for flat mirrors.
    """

    layout: Layout

    def __init__(self, native: _native.Model, remake: Callable[[], Model] | None = None) -> None:
        self._native, self._remake = native, remake
        self.layout = layout_from(native.layout())

    def field(self, command: ArrayLike | PathName | None = None) -> Complex:
        """The field on the whole camera, (band, y, x), in √contrast."""
        return self._native.camera_field(self._heights(command)).reshape(-1, *self.layout.camera_shape)

    def jacobian(self, command: ArrayLike | PathName | None = None) -> Complex:
        """The derivative of the dark hole's field per nm about `command`: (actuator, band, pixel)."""
        return self._native.jacobian(self._heights(command)).values().reshape(-1, *self.layout.field_shape)

    def __reduce__(self) -> tuple[object, ...]:
        if self._remake is None:
            raise Error("only a model that comes from a recipe alone can be pickled, as that of `Recipe.model` does")
        return self._remake, ()

    def _heights(self, command: ArrayLike | PathName | None) -> Real:
        if isinstance(command, str | os.PathLike):
            return self._native.read_command(command)
        return heights_of(self.layout, np.zeros(self.layout.command_shape) if command is None else command)
