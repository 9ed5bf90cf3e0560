"""The simulator as a backend object."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from . import _native
from ._data import Complex, Layout, Real, heights_of
from ._errors import InputError
from ._plugins import Readout
from ._recipe import Overrides, RecipeLike, recipe_from, thread_count

Planets: TypeAlias = list[tuple[tuple[float, float], float]] | None


class Simulator:
    """The bench that a run of this recipe and seed would simulate, as a `Backend` to drive, subclass or wrap.

    A run whose backend is one, or has one as its attribute `simulator`, has that one's truth in its history, and tells
    it of the overheads, slews and planets that a real bench would find for itself. Its counts are electrons, and the
    mirrors have the default limits of a real bench. It keeps its mirrors' shape and its drift, so make a new one for
    each run.
    """

    layout: Layout

    def __init__(
        self,
        recipe: RecipeLike,
        overrides: Overrides | None = None,
        *,
        seed: int | None = None,
        threads: int | None = None,
    ) -> None:
        recipe = recipe_from(recipe, overrides, seed)
        self._native, self.layout = _native.Simulator(recipe._native, thread_count(threads)), recipe.layout
        self._overhead_s = 0.0
        self._planets: Planets = None

    def set_mirrors(self, heights_nm: ArrayLike | list[Real]) -> None:
        """Takes a (y, x) array for each mirror, or a command. No limits are applied."""
        shapes = [np.shape(plane) for plane in heights_nm] if isinstance(heights_nm, list) else None
        if isinstance(heights_nm, list) and shapes == list(self.layout.mirror_shapes):
            heights_nm = np.concatenate([np.ravel(plane) for plane in heights_nm])
        self._native.set_mirrors(heights_of(self.layout, heights_nm))

    def expose(self, seconds: float, wavelength_nm: float) -> Real | Readout:
        """The (y, x) counts in one of the bands, as a `Readout` if the instrument has a `sensor`."""
        bands = [band for band, own_nm in enumerate(self.layout.bands_nm) if math.isclose(own_nm, wavelength_nm)]
        if not bands:
            raise InputError(f"{wavelength_nm} nm is not a band; list it in `instrument.bands_nm`")
        overhead_s, self._overhead_s = self._overhead_s, 0.0
        counts, reading = self._native.expose(seconds, bands[0], overhead_s)
        counts = counts.reshape(self.layout.camera_shape)
        return counts if reading is None else Readout(counts, *reading)

    def point(
        self, magnitude: float | None = None, peak_counts_per_s: float | None = None, roll_deg: float = 0
    ) -> None:
        """Moves to a star, by default the instrument's, at a roll."""
        given = [number for number in (magnitude, peak_counts_per_s, roll_deg) if number is not None]
        if not np.isfinite(given).all() or (peak_counts_per_s is not None and peak_counts_per_s <= 0):
            raise InputError("a target needs finite numbers, and a `peak_counts_per_s` above 0")
        planets, self._planets = self._planets, None
        self._native.point(magnitude, peak_counts_per_s, roll_deg, planets)

    def true_field(self) -> Complex:
        """The star's field in the dark hole with the mirrors as they are: (band, pixel) in √contrast."""
        return self._native.true_field().reshape(self.layout.field_shape)

    def save(self) -> dict[str, Real]:
        """All that it remembers."""
        return self._native.save()

    def restore(self, state: Mapping[str, ArrayLike]) -> None:
        """Takes back what `save` gave."""
        self._native.restore({name: np.asarray(values, dtype=np.float64).ravel() for name, values in state.items()})
