"""Fitting an instrument to frames."""

from __future__ import annotations

import json
import os
import re
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ._data import PathName, Real, command_from
from ._errors import InputError
from ._recipe import Recipe, RecipeLike, recipe_from, thread_count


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
    recipe: RecipeLike,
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
    recipe = recipe_from(recipe)
    given = {"commands_nm": commands_nm, "exposure_s": exposure_s, "wavelength_nm": wavelength_nm}
    arrays = {name: values for name, values in given.items() if values is not None}
    if not isinstance(frames, str | os.PathLike):
        summary = fit_arrays(recipe, {"counts": frames} | arrays, out, thread_count(threads))
    elif arrays:
        raise InputError(f"a file or folder has its own {', '.join(arrays)}")
    else:
        summary = recipe._native.fit(frames, out, thread_count(threads))
    path = Path(out).absolute()
    fitted = recipe.replace({"instrument": {"File": path / "instrument.ron"}})
    flat = command_from(fitted.layout, fitted.model()._native.read_command(path / "flat.fits"))
    return Fit(path, fitted, flat, json.loads(summary))


def fit_arrays(recipe: Recipe, given: Mapping[str, ArrayLike], out: PathName, threads: int | None) -> str:
    """Fits to a recording of these arrays, which messages do not mention."""
    arrays = {name: real_numbers(name, values) for name, values in given.items()}
    with tempfile.TemporaryDirectory(prefix="darkhole-") as folder:
        source = Path(folder) / "arrays.npz"
        try:
            recipe._native.check_recording(source, [(name, array.shape) for name, array in arrays.items()])
            np.savez(source, **{name: array.astype(float).filled(np.nan) for name, array in arrays.items()})
            return recipe._native.fit(source, out, threads)
        except InputError as error:
            message = re.sub(re.escape(str(source)) + r"\[(\w+)\]", r"`\1`", str(error))
            raise InputError(message.replace(str(source), "the call")) from None


def real_numbers(name: str, values: Any) -> Any:
    """A masked array, in the unit that its name ends in if it is one of Astropy's quantities."""
    _, _, unit = name.partition("_")
    try:
        plain = values.to_value(unit) if unit and hasattr(values, "to_value") else values
        array = np.ma.masked_array(plain, subok=False)
    except (TypeError, ValueError) as error:
        raise InputError(f"`{name}` must be one array of real numbers: {error}") from None
    if array.dtype.kind not in "biuf":
        raise InputError(f"`{name}` must be one array of real numbers, not of {array.dtype}")
    return array
