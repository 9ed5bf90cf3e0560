"""Recipes and their optical models."""

from __future__ import annotations

import math
import numbers
import os
from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from . import _native
from ._data import Complex, Layout, PathName, Real, heights_of, layout_from
from ._errors import InputError

Overrides: TypeAlias = Mapping[str, object]


class Recipe:
    """A recipe with every setting resolved and within its range. Reading one starts nothing.

    `overrides` maps dotted paths to values, and is checked as `--set` is: `{"stop.iterations": 20,
    "estimator": "Kalman(passes: 2)"}`. A string is read as the recipe's own language. Numbers,
    booleans, `None`, paths, lists, tuples and dictionaries stand for their like there.
    """

    def __init__(self, path: PathName, overrides: Overrides | None = None) -> None:
        self._native = overridden(_native.Recipe.load(path), overrides or {})

    @classmethod
    def from_text(cls, text: str, folder: PathName = ".") -> Recipe:
        """Reads a recipe's text, whose paths start from `folder`."""
        return cls._around(_native.Recipe.from_text(text, folder))

    def replace(self, overrides: Overrides) -> Recipe:
        """A copy with these fields replaced, in their order."""
        return self._around(overridden(self._native, overrides))

    def check(self) -> list[str]:
        """Makes every check that needs no frame, as `darkhole check` does, and gives the warnings."""
        return self._native.check()

    def model(self) -> Model:
        """The instrument's optics, without aberrations."""
        return Model(self._native.model())

    def to_ron(self) -> str:
        """The resolved recipe: every setting, with the instrument written out and absolute paths."""
        return self._native.to_ron()

    def __reduce__(self) -> tuple[object, ...]:
        return Recipe.from_text, (self.to_ron(),)

    @classmethod
    def _around(cls, native: _native.Recipe) -> Recipe:
        recipe = cls.__new__(cls)
        recipe._native = native
        return recipe


class Model:
    """An instrument as its operators know it, from `Recipe.model`.

    A `command` is an array of (mirror, y, x) in nm, the name of a file or run folder that holds one,
    or `None` for flat mirrors.
    """

    layout: Layout

    def __init__(self, native: _native.Model) -> None:
        self._native = native
        self.layout = layout_from(native.layout())

    def field(self, command: ArrayLike | PathName | None = None) -> Complex:
        """The field on the whole camera, (band, y, x), in √contrast."""
        return self._native.camera_field(self._heights(command)).reshape(-1, *self.layout.camera_shape)

    def jacobian(self, command: ArrayLike | PathName | None = None) -> Complex:
        """The derivative of the dark hole's field per nm about `command`: (actuator, band, pixel)."""
        return self._native.jacobian(self._heights(command)).values().reshape(-1, *self.layout.field_shape)

    def _heights(self, command: ArrayLike | PathName | None) -> Real:
        if isinstance(command, str | os.PathLike):
            return self._native.read_command(command)
        return heights_of(self.layout, np.zeros(self.layout.command_shape) if command is None else command)


def overridden(recipe: _native.Recipe, overrides: Overrides) -> _native.Recipe:
    if not isinstance(overrides, Mapping):
        raise InputError("overrides map paths to values, such as {'stop.iterations': 20}")
    for path, value in overrides.items():
        recipe = recipe.with_override(f"{path}={value if isinstance(value, str) else as_ron(value)}")
    return recipe


def as_ron(value: object) -> str:
    """A Python value in the recipe's language. Here a string is text."""
    match value:
        case None:
            return "None"
        case np.ndarray() | np.generic():
            return as_ron(value.tolist())
        case bool():
            return str(value).lower()
        case numbers.Integral():
            return str(int(value))
        case numbers.Real():
            return "NaN" if math.isnan(value) else repr(float(value))
        case str() | os.PathLike():
            escaped = os.fsdecode(value).replace("\\", "\\\\").replace('"', '\\"')
            return f'"{escaped}"'
        case Mapping():
            return f"({', '.join(f'{name}: {as_ron(part)}' for name, part in value.items())})"
        case tuple():
            return f"({', '.join(map(as_ron, value))})"
        case list() | range():
            return f"[{', '.join(map(as_ron, value))}]"
    raise InputError(f"a {type(value).__name__} cannot be a setting; write its value as the recipe would, in a string")
