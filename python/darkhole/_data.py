"""The loop's data, and the shapes that the native module's flat arrays are given."""

from dataclasses import dataclass, field
from os import PathLike
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ._errors import InputError

Real: TypeAlias = NDArray[np.float64]
Complex: TypeAlias = NDArray[np.complex128]
PathName: TypeAlias = str | PathLike[str]


@dataclass(frozen=True, eq=False, kw_only=True)
class Layout:
    """What there is to command and to measure."""

    wavelength_nm: float
    """The λ of λ/D."""
    bands_nm: tuple[float, ...]
    """The wavelength of each band."""
    mirror_shapes: tuple[tuple[int, int], ...]
    """Each mirror's rows and columns of actuators."""
    camera_shape: tuple[int, int]
    """The camera's rows and columns."""
    peak_counts_per_s: float
    """The count rate of a pixel at a contrast of 1."""
    hole: NDArray[np.bool_] = field(repr=False)
    """The dark hole, (y, x). `image[..., layout.hole]` gives its pixels in the order of a field."""
    weights: Real = field(repr=False)
    """Each sample's share of the mean contrast, (band, pixel). They sum to 1."""
    x_lambda_d: Real = field(repr=False)
    """The position of each column of the camera, from the star."""
    y_lambda_d: Real = field(repr=False)
    """The position of each row."""

    @property
    def field_shape(self) -> tuple[int, ...]:
        """The shape of a field in the dark hole: (band, pixel)."""
        return self.weights.shape

    @property
    def command_shape(self) -> tuple[int, int, int]:
        """(mirror, y, x). A smaller mirror fills the first rows and columns of its plane, and zeros the rest."""
        rows, columns = zip(*self.mirror_shapes, strict=True)
        return len(rows), max(rows), max(columns)

    def on_camera(self, values: ArrayLike) -> NDArray[Any]:
        """Turns (..., pixel) into (..., y, x), with NaN outside the dark hole. A mixture gives (..., field, y, x)."""
        values, pixels = np.asarray(values), self.hole.sum()
        if values.shape[-1:] == self.field_shape[1:] != (pixels,):
            values = values.reshape(*values.shape[:-1], -1, pixels)
        image = np.full(values.shape[:-1] + self.camera_shape, np.nan, dtype=np.result_type(values, float))
        image[..., self.hole] = values
        return image


@dataclass(frozen=True, kw_only=True)
class Record:
    """A row of the history. Contrasts are means over the dark hole, and `None` where unknown."""

    iteration: int
    stage: int
    frames: int
    probe_frames: int
    contrast_measured: float | None
    """All the light, from unprobed frames."""
    contrast_estimated: float | None
    """The coherent light, as the estimator expects it."""
    contrast_true: float | None
    consistency: float | None
    measured_uncertainty: float | None
    estimated_uncertainty: float | None
    process_scale: float | None
    measurement_scale: float | None
    drift_nm2_per_s: float | None
    change_predicted: float | None
    change_measured: float | None
    change_correlation: float | None
    score_measured: float | None
    """The three contrasts again, over the recipe's `scoring_region`."""
    score_estimated: float | None
    score_true: float | None
    seconds: float | None
    """The exposures and overheads so far."""
    flux: float | None
    """The source's flux over its usual one, by which the frames were divided."""
    is_saturated: bool
    is_excursion: bool
    is_return: bool
    science_frames: int


@dataclass(frozen=True, eq=False)
class Estimate:
    """What an estimator knows. Each array is (band, pixel)."""

    field: Complex
    """The star's field with the mirrors at the control command, in √contrast."""
    variance: Real
    """The expected |error|² of each sample, in contrast."""
    incoherent: Real | None = None
    """Light that does not interfere with the star's, in contrast."""
    incoherent_variance: Real | None = None
    """The variance of that, in contrast²."""
    consistency: float | None = None
    """How far the last frames departed from expectation over what was allowed for, as a ratio of squares."""
    covariance: Real | None = None
    """From an estimator of your own: that of the field's error, a positive definite matrix whose rows and columns run
    over (band, re/im, pixel). The loop's own is `Context.covariance`."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Shot:
    """One exposure, before it is taken."""

    command: Real = field(repr=False)
    """What the mirrors must hold, probe included: (mirror, y, x) in nm. It has passed the recipe's limits."""
    exposure_s: float
    wavelength_nm: float
    band: int
    """That wavelength's place in `Layout.bands_nm`."""
    purpose: Literal["unprobed", "plus", "minus", "single"]
    pair: int | None
    """As in `Frame`."""
    star: int
    """The star to point at: 0 for the instrument's, and then one number for each other that a `target` names."""
    brightness: float
    """That star's peak rate over `Layout.peak_counts_per_s`."""
    roll_deg: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Frame:
    """One exposure."""

    band: int
    """Its place in `Layout.bands_nm`."""
    purpose: Literal["unprobed", "plus", "minus", "single"]
    pair: int | None
    """A number that the plus and the minus of a pair share, and no other frame of that iteration and band."""
    exposure_s: float
    star: int
    """As in `Shot`. Where this or the roll differs from the frame before, so does the incoherent light."""
    brightness: float
    roll_deg: float
    command: Real = field(repr=False)
    """What the mirrors really held, probe included: (mirror, y, x) in nm."""
    counts: Real = field(repr=False)
    """The whole camera, (y, x)."""
    contrast: Real = field(repr=False)
    """The dark hole's pixels. NaN marks one that is missing."""
    variance: Real = field(repr=False)
    """The variance of each of those, in contrast²."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Iteration:
    """Where a run stood after its start or an iteration."""

    command: Real
    """(mirror, y, x) in nm."""
    estimate: Estimate | None
    true_field: Complex | None
    """A simulation's truth, (band, pixel)."""


ESTIMATE_ARRAYS = ("field", "variance", "incoherent", "incoherent_variance")


def layout_from(parts: dict[str, Any]) -> Layout:
    bands_nm, band_weights = zip(*parts["bands"], strict=True)
    hole = np.zeros(parts["camera_shape"], dtype=np.bool_)
    hole.flat[parts["hole"]] = True
    weights = np.outer(band_weights, parts["weights"])
    x, y = (
        (np.arange(pixels) - star) / parts["pixels_per_lambda_d"]
        for pixels, star in zip(hole.shape[::-1], parts["star_pixel"], strict=True)
    )
    return Layout(
        wavelength_nm=parts["wavelength_nm"],
        bands_nm=bands_nm,
        mirror_shapes=tuple(parts["mirror_shapes"]),
        camera_shape=parts["camera_shape"],
        peak_counts_per_s=parts["peak_counts_per_s"],
        hole=hole,
        weights=weights / weights.sum(),
        x_lambda_d=x,
        y_lambda_d=y,
    )


def estimate_from(layout: Layout, parts: dict[str, Any] | None) -> Estimate | None:
    if parts is None:
        return None
    # Incoherent light has one sample for each pixel, however many fields a mixture has.
    bands = len(layout.bands_nm)
    shaped = {name: parts[name].reshape(bands, -1) for name in ESTIMATE_ARRAYS if parts[name] is not None}
    return Estimate(**parts | shaped)


def shot_from(layout: Layout, parts: dict[str, Any]) -> Shot:
    shaped: dict[str, Any] = {"command": command_from(layout, parts["command"])}
    return Shot(wavelength_nm=layout.bands_nm[parts["band"]], **parts | shaped)


def frame_from(layout: Layout, parts: dict[str, Any]) -> Frame:
    shaped = {"command": command_from(layout, parts["command"]), "counts": parts["counts"].reshape(layout.camera_shape)}
    return Frame(**parts | shaped)


def command_from(layout: Layout, heights_nm: Real) -> Real:
    """One list of all actuators as (mirror, y, x)."""
    command = np.zeros(layout.command_shape)
    command[actuator_places(layout)] = heights_nm
    return command


def heights_of(layout: Layout, command: ArrayLike) -> Real:
    """A command, of (mirror, y, x) or flat already, as one list of all actuators."""
    array, places = np.asarray(command), actuator_places(layout)
    if array.dtype.kind not in "iuf":
        raise InputError(f"a command holds real heights in nm, not {array.dtype}")
    if array.shape == (places.sum(),):
        return array.astype(np.float64)
    if array.ndim == 2:
        array = array[np.newaxis]
    if array.shape != places.shape:
        raise InputError(f"a command has the shape (mirror, y, x) = {places.shape}, not {np.shape(command)}")
    if array[~places].any():
        raise InputError("the command has heights where a smaller mirror has no actuators")
    return np.asarray(array[places], dtype=np.float64)


def actuator_places(layout: Layout) -> NDArray[np.bool_]:
    places = np.zeros(layout.command_shape, dtype=np.bool_)
    for plane, (rows, columns) in zip(places, layout.mirror_shapes, strict=True):
        plane[:rows, :columns] = True
    return places
