"""Fitting an instrument to frames."""

from __future__ import annotations

import json
import os
import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._data import PathName, Real, command_from
from ._errors import InputError
from ._recipe import Recipe, thread_count


@dataclass(frozen=True)
class Fit:
    """What `fit` found."""

    path: Path
    """Its folder, with `instrument.ron`, `flat.fits` and `report.html`."""
    recipe: Recipe
    """The recipe with the fitted instrument."""
    flat: Real
    """The command that best flattens the wavefront, (mirror, y, x) in nm."""
    summary: dict[str, Any]
    """Its `fit.json`: the `verdict`, the `misfit`, the `differences`, and the `figures` with their uncertainties."""


def fit(
    recipe: Recipe | PathName,
    frames: ArrayLike | PathName,
    commands_nm: ArrayLike | None = None,
    *,
    out: PathName,
    exposure_s: ArrayLike | None = None,
    wavelength_nm: ArrayLike | None = None,
    threads: int | None = None,
) -> Fit:
    """Fits the recipe's instrument to frames, as `darkhole fit` does, and writes the folder `out`.

    `frames` is a run folder, a recording, or the counts as (frame, y, x). Counts need their `commands_nm` as
    (frame, mirror, y, x), and may have an `exposure_s` and a `wavelength_nm` for each frame. A masked pixel is missing.
    A fit that fails raises `Error`, and leaves its report in `out`.
    """
    recipe = recipe if isinstance(recipe, Recipe) else Recipe(recipe)
    given = {"commands_nm": commands_nm, "exposure_s": exposure_s, "wavelength_nm": wavelength_nm}
    arrays: dict[str, Any] = {name: filled(name, values) for name, values in given.items() if values is not None}
    with tempfile.TemporaryDirectory(prefix="darkhole-") as folder:
        if isinstance(frames, str | os.PathLike):
            if arrays:
                raise InputError(f"a file or folder has its own {', '.join(arrays)}")
            source = Path(frames)
        else:
            source = Path(folder) / "arrays.npz"
            np.savez(source, counts=filled("frames", frames), **arrays)
        summary = json.loads(recipe._native.fit(source, out, thread_count(threads)))
    path = Path(out).absolute()
    fitted = recipe.replace({"instrument": {"File": path / "instrument.ron"}})
    flat = command_from(fitted.layout, fitted.model()._native.read_command(path / "flat.fits"))
    return Fit(path, fitted, flat, summary)


def filled(name: str, values: ArrayLike) -> Real:
    """Real numbers, with NaN for those that are masked."""
    try:
        return np.asarray(np.ma.filled(np.ma.asarray(values).astype(float, casting="same_kind"), np.nan))
    except (TypeError, ValueError) as error:
        raise InputError(f"`{name}` must be one array of real numbers: {error}") from None
