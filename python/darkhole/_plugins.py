"""What the objects of one's own in a run are given, and must give."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from . import _native
from ._data import Complex, Estimate, Frame, Layout, Real, command_from, heights_of
from ._errors import InputError
from ._recipe import Model


@dataclass(frozen=True, eq=False)
class Readout:
    """A frame together with another sensor's reading, for a backend that has one."""

    counts: ArrayLike
    sensor_modes_nm: ArrayLike
    """A coefficient for each mode of the instrument's `sensor`."""
    sensor_covariance_nm2: ArrayLike
    """The covariance of their noise, or its diagonal."""


class OwnModel(Protocol):
    """Optics in any code. Any class with `field` is a model, and need not inherit from this.

    With that alone, each actuator is poked once, about the run's first command. It may also have:

    - `jacobian(command, wavelength_nm)`: the derivative of `field` per nm of each actuator. The actuators come first,
      in one axis or as (mirror, y, x).
    - or both `product(command, step, wavelength_nm)`, the Jacobian G about `command` times a real step, and
      `adjoint(command, field, wavelength_nm)`, which gives Gᴴ field, or its real part, for each actuator. That `field`
      is (y, x), with zeros outside the dark hole.
    """

    def field(self, command: Real, wavelength_nm: float, /) -> ArrayLike:
        """The field in √contrast for heights of (mirror, y, x) in nm: the camera, flat or (y, x), or the hole alone."""


class Backend(Protocol):
    """A bench. Any class with these two methods is one, and need not inherit from this.

    It may also have `open()` and `close()`, and `save()` and `restore(state)` as an `Estimator` may. A stage with
    a `target` needs `point(magnitude, peak_counts_per_s, roll_deg)`: the first two are `None` for the instrument's star.
    Every command has passed the recipe's limits. Raise `TransientError` to have a call tried again.
    """

    def set_mirrors(self, heights_nm: list[Real], /) -> None:
        """Moves each mirror to its (y, x) heights, relative to the flat, and returns once they have settled."""

    def expose(self, seconds: float, wavelength_nm: float, /) -> ArrayLike | Readout:
        """Takes a frame, and gives its counts as (y, x). NaN or a mask marks a bad pixel, and inf a saturated one."""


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
    """The loop as its parts may see it. A simulation's truth is never part of it."""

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
    light: float
    """The same for all the light in the hole, planets and stray light included."""
    pairs: list[Pair] = field(repr=False)
    """The probe pairs among the frames that `update` is given."""
    probed_band: int | None
    """While probes are planned, the one band that they will be exposed in; `None` for all of them."""
    spare_iterations: int
    """While a step is chosen, about how many more iterations may pass before the hole has to be dark."""
    _gate: _native.Gate = field(repr=False)
    _covariance: _native.Covariance | None = field(repr=False)
    _jacobian: _native.Jacobian = field(repr=False)
    _jacobian_values: Callable[[], Complex] = field(repr=False)

    @property
    def layout(self) -> Layout:
        """The model's layout."""
        return self.model.layout

    @property
    def jacobian(self) -> Complex:
        """The loop's Jacobian per nm, (actuator, band, pixel). It cannot be written to.

        One that would not fit in memory is refused. `field_of` and `adjoint` work at any size.
        """
        return self._jacobian_values()

    @property
    def covariance(self) -> Real | None:
        """That of the prediction's error over (band, re/im, pixel), if the estimator keeps one as a matrix."""
        side = 2 * self.layout.weights.size
        return None if self._covariance is None else self._covariance.values().reshape(side, side)

    def field_of(self, step_nm: ArrayLike) -> Complex:
        """The Jacobian's field of a small change of the mirrors: (band, pixel)."""
        return self._jacobian.apply(heights_of(self.layout, step_nm)).reshape(self.layout.field_shape)

    def adjoint(self, field: ArrayLike) -> Real:
        """The adjoint of `field_of`: Re(Gᴴ field) as (mirror, y, x), for a field of (band, pixel)."""
        field = np.asarray(field, dtype=np.complex128)
        if self.layout.field_shape not in (field.shape, (1, *field.shape)):
            raise InputError(f"a field has the shape (band, pixel) = {self.layout.field_shape}, not {field.shape}")
        return command_from(self.layout, self._jacobian.adjoint(field.ravel()))

    def limited(self, command: ArrayLike) -> Real:
        """`command` if it is within the mirrors' limits, and otherwise what the loop would bend it to."""
        return command_from(self.layout, self._gate.admit(heights_of(self.layout, command)))


class Estimator(Protocol):
    """From frames to a field. Any class with `update` is one, and need not inherit from this.

    It may also have:

    - `predict(context)`, which gives the `Estimate` after the mirrors have moved. Without it the
      loop adds the Jacobian's field of the step. A second call at one command must change nothing.
    - `save()`, which gives all that it remembers as a dictionary of arrays and numbers, and
      `restore(state)`, which takes that back to resume a run or to back off from a divergence.
    - `needs_pairs`, the probe pairs that it needs in every iteration: 0, as by default, 1 or 2.
    - the flags `uses_single_frames`, `needs_unprobed_frame`, and `gives_covariance` if every `Estimate` has one.
    """

    def update(self, context: Context, frames: list[Frame], /) -> Estimate:
        """Estimates the field at `context.command` from the frames since the mirrors moved there, if any."""


class Controller(Protocol):
    """From a field to a step of the mirrors. Any class with `step` is one, and need not inherit from this.

    It may also have `save()` and `restore(state)` as an `Estimator` may, and these flags:

    - `needs_covariance`, if it cannot work without `Context.covariance`.
    - `expects_brighter_hole`, set while it has brightened the hole on purpose, so that the loop does not back off.

    Where the light is a mixture, its context and estimate list the hole's pixels once for each field, the mean first.
    """

    def step(self, context: Context, estimate: Estimate, /) -> ArrayLike:
        """The step to add to `context.command`, in nm: (mirror, y, x), or one list of all actuators."""


@dataclass(frozen=True, eq=False)
class Probe:
    """A shape to add to the control command, for one frame or two in each band that the iteration exposes in."""

    heights_nm: ArrayLike | None
    """As a step is given. `None` asks for one frame without a probe."""
    is_pair: bool = True
    """Whether a second frame has it subtracted."""


class ProbeStrategy(Protocol):
    """Which frames to take. Any class with `plan` is one, and need not inherit from this.

    It may also have `save()` and `restore(state)` as an `Estimator` may, and:

    - `gives_pairs`, the pairs that no iteration has fewer of: 0, 1 as by default, or 2.
    - the flags `needs_single_frames`, if the estimator must use unpaired frames, and `needs_covariance`.
    """

    def plan(self, context: Context, /) -> Iterable[Probe | ArrayLike]:
        """This iteration's probes. A bare shape is exposed as a pair."""
