"""What a backend or an estimator of one's own is given, and must give."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

from numpy.typing import ArrayLike

from . import _native
from ._data import Complex, Estimate, Frame, Layout, Real, heights_of
from ._recipe import Model


@dataclass(frozen=True, eq=False)
class Readout:
    """A frame together with another sensor's reading, for a backend that has one."""

    counts: ArrayLike
    sensor_modes_nm: ArrayLike
    """A coefficient for each mode of the instrument's `sensor`."""
    sensor_covariance_nm2: ArrayLike
    """The covariance of their noise, or its diagonal."""


class Backend(Protocol):
    """A bench. Any class with these two methods is one, and need not inherit from this.

    It may also have `open()` and `close()`, and `save()` and `restore(state)` as an `Estimator` may.
    Every command has passed the recipe's limits. Raise `TransientError` to have a call tried again.
    """

    def set_mirrors(self, heights_nm: list[Real], /) -> None:
        """Moves each mirror to its (y, x) heights, relative to the flat, and returns once they have settled."""

    def expose(self, seconds: float, wavelength_nm: float, /) -> ArrayLike | Readout:
        """Takes a frame, and gives its counts as (y, x). NaN, or a mask, marks a bad pixel."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Pair:
    """What the two frames of one probe in one band say about the field E. Each array is (pixel,)."""

    band: int
    probe: Complex
    """The probe's field p."""
    measured: Real
    """4 Re(E* p) with noise. NaN where either frame misses the pixel."""
    variance: Real
    """The variance of that noise."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Context:
    """The loop as an estimator may see it. A simulation's truth is never part of it."""

    model: Model
    iteration: int
    """The iterations finished so far."""
    command: Real = field(repr=False)
    """The control command that the mirrors hold, without any probe: (mirror, y, x) in nm."""
    last_step: Real | None = field(repr=False)
    """The step that led to it, once there has been one."""
    prediction: Estimate | None = field(repr=False)
    """The last estimate, carried forward to `command`."""
    contrast: float
    """The best knowledge of the mean contrast at `command`."""
    pairs: list[Pair] = field(repr=False)
    """The probe pairs among the frames that `update` is given."""
    _jacobian: _native.Jacobian = field(repr=False)
    _jacobian_values: Callable[[], Complex] = field(repr=False)

    @property
    def layout(self) -> Layout:
        """The model's layout."""
        return self.model.layout

    @property
    def jacobian(self) -> Complex:
        """The loop's Jacobian per nm, (actuator, band, pixel). It cannot be written to."""
        return self._jacobian_values()

    def field_of(self, step_nm: ArrayLike) -> Complex:
        """The Jacobian's field of a small change of the mirrors: (band, pixel)."""
        return self._jacobian.apply(heights_of(self.layout, step_nm)).reshape(self.layout.field_shape)


class Estimator(Protocol):
    """From frames to a field. Any class with `update` is one, and need not inherit from this.

    It may also have:

    - `predict(context)`, which gives the `Estimate` after the mirrors have moved. Without it the
      loop adds the Jacobian's field of the step. A second call at one command must change nothing.
    - `save()`, which gives all that it remembers as a dictionary of arrays and numbers, and
      `restore(state)`, which takes that back to resume a run or to back off from a divergence.
    - `needs_pairs`, the probe pairs that it needs in every iteration: 0, as by default, 1 or 2.
    - the flags `uses_single_frames` and `needs_unprobed_frame`.
    """

    def update(self, context: Context, frames: list[Frame], /) -> Estimate:
        """Estimates the field at `context.command` from the frames since the mirrors moved there, if any."""
