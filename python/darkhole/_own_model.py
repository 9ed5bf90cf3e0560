"""Between the native module and a user's optical model: shapes, checks and progress."""

import math
import sys
import time
from typing import Any, Literal

import numpy as np

from ._adapters import Adapter
from ._data import Complex, Real, actuator_places, command_from, layout_from
from ._errors import Error

# A computation is shown once it has taken this long, and then this often.
PROGRESS_EVERY_S = 1.0
# A derivative is tried on a step that turns the light's phase by this much, rms.
TRIAL_STEP_RAD = 0.01
# An approximate Jacobian errs by a tenth or so. A wrong sign, conjugate, order or factor of two errs by this or more.
WRONG_SHARE = 0.45


class Progress:
    """A line on the standard error, which notebooks show too."""

    def __init__(self, task: str, total: int) -> None:
        self.task, self.total, self.done = task, total, 0
        self.began = self.shown = time.monotonic()

    def advance(self) -> None:
        self.done, now = self.done + 1, time.monotonic()
        if self.done == self.total and self.shown > self.began:
            print(f"\r{self.task}: done in {now - self.began:.0f} s".ljust(60), file=sys.stderr, flush=True)
        elif self.done < self.total and now - self.shown >= PROGRESS_EVERY_S:
            self.shown, left_s = now, (now - self.began) * (self.total / self.done - 1)
            line = f"\r{self.task}: {self.done} of {self.total}, {left_s:.0f} s left"
            print(line.ljust(60), end="", file=sys.stderr, flush=True)


class ModelAdapter(Adapter):
    """Commands cross as one list of all actuators, and fields as the dark hole's pixels."""

    def __init__(self, model: object) -> None:
        self.gives: Literal["field", "jacobian", "products"] = "field"
        methods = ["field"]
        if hasattr(model, "jacobian"):
            self.gives, methods = "jacobian", ["field", "jacobian"]
        elif hasattr(model, "product") or hasattr(model, "adjoint"):
            self.gives, methods = "products", ["field", "product", "adjoint"]
        super().__init__(model, "model", methods)
        self.poking = Progress("", 0)
        self.last_matrix: tuple[Real, Real] | None = None

    def begin(self, layout: dict[str, Any], start: Real) -> str:
        self.layout = layout_from(layout)
        self.places = actuator_places(self.layout)
        if self.gives == "field":
            self.poking = Progress("poking the model", len(self.layout.bands_nm) * (len(start) + 1))
        else:
            self.check_derivatives(start)
        return self.gives

    def ask(self, method: str, command: Real, band: int, *arguments: object) -> Any:
        reply = getattr(self.plugin, method)(command_from(self.layout, command), *arguments, self.layout.bands_nm[band])
        array = np.asarray(reply)
        if array.dtype.kind not in "iufc":
            raise Error(f"the model's `{method}` must give an array of numbers, not {type(reply).__name__}")
        return array

    def field(self, command: Real, band: int) -> Complex:
        array = self.ask("field", command, band)
        if not np.iscomplexobj(array):
            raise Error("the model's `field` must give the complex field, and not its intensity or its modulus")
        field = self.in_hole(array[0] if array.ndim == 3 and len(array) == 1 else array, (), "field")
        self.poking.advance()
        return field

    def product(self, command: Real, band: int, heights_nm: Complex) -> Complex:
        # The model is given only real steps.
        field = np.zeros(self.layout.field_shape[1], dtype=np.complex128)
        for factor, step in (1, heights_nm.real), (1j, heights_nm.imag):
            if step.any():
                reply = self.ask("product", command, band, command_from(self.layout, step))
                field += factor * self.in_hole(reply, (), "product")
        return field

    def adjoint(self, command: Real, band: int, field: Complex) -> Complex:
        def sums_for(field: Complex) -> Any:
            image = np.nan_to_num(self.layout.on_camera(field))
            return finite(self.per_actuator(self.ask("adjoint", command, band, image), "adjoint", ()), "adjoint")

        # A real answer is Re(Gᴴ field), and Im z = Re(−i z).
        sums = sums_for(field)
        return np.asarray(sums if np.iscomplexobj(sums) else sums + 1j * sums_for(-1j * field), dtype=np.complex128)

    def matrix(self, command: Real) -> Real:
        """Over (actuator, band, re/im, pixel). A run's start asks several times for the same."""
        if self.last_matrix is not None and np.array_equal(command, self.last_matrix[0]):
            return self.last_matrix[1]
        self.last_matrix, (bands, pixels) = None, self.layout.field_shape
        values, progress = np.empty((len(command), bands, 2, pixels)), Progress("the model's Jacobian", len(command))
        if self.gives == "jacobian":
            for band in range(bands):
                columns = self.per_actuator(self.ask("jacobian", command, band), "jacobian", ("pixel",))
                columns = self.in_hole(columns, (len(command),), "jacobian")
                values[:, band, 0], values[:, band, 1] = columns.real, columns.imag
        else:
            for actuator in range(len(command)):
                poke = (np.arange(len(command)) == actuator).astype(np.complex128)
                fields = np.array([self.product(command, band, poke) for band in range(bands)])
                values[actuator, :, 0], values[actuator, :, 1] = fields.real, fields.imag
                progress.advance()
        self.last_matrix = command, values.ravel()
        return self.last_matrix[1]

    def in_hole(self, array: Any, leading: tuple[int, ...], method: str) -> Complex:
        """The hole's pixels, from those or from the whole camera."""
        hole, shape = self.layout.hole, array.shape[len(leading) :]
        if shape in (hole.shape, (hole.size,)):
            array = array.reshape(*leading, -1)[..., hole.ravel()]
        elif shape != self.layout.field_shape[1:]:
            wanted = f"the camera, {hole.shape} or flat, or the dark hole's {hole.sum()} pixels"
            raise Error(f"the model's `{method}` must give {'for each actuator ' * len(leading)}{wanted}, not {shape}")
        return np.array(finite(array, method), dtype=np.complex128)

    def per_actuator(self, array: Any, method: str, trailing: tuple[str, ...]) -> Any:
        """With one first axis for all actuators, from that or from (mirror, y, x)."""
        count = int(self.places.sum())
        if array.shape[:3] == self.places.shape and (array.ndim > 3) == bool(trailing):
            return array[self.places]
        if array.shape[:1] != (count,) or (array.ndim > 1) != bool(trailing):
            wanted = " or ".join(f"({', '.join(map(str, axes + trailing))})" for axes in ((count,), self.places.shape))
            raise Error(f"the model's `{method}` must give the shape {wanted}, not {array.shape}")
        return array

    def check_derivatives(self, start: Real) -> None:
        """Holds them to the model's own field, before a mistake in them can cost frames."""
        random = np.random.default_rng(0)
        step = random.normal(0, TRIAL_STEP_RAD * self.layout.wavelength_nm / (4 * math.pi), len(start))
        for band in range(len(self.layout.bands_nm)):
            change = (self.field(start + step, band) - self.field(start - step, band)) / 2
            if self.gives == "jacobian":
                parts = np.tensordot(step, self.matrix(start).reshape(len(step), -1, 2, len(change))[:, band], 1)
                require_close(parts[0] + 1j * parts[1], change, "`jacobian` is not the derivative of its `field`")
                continue
            field = self.product(start, band, step.astype(np.complex128))
            require_close(field, change, "`product` is not the derivative of its `field`")
            # (G s)ᴴ f = sᵀ Gᴴ f. The factor on f shows a missing conjugate.
            sums = self.adjoint(start, band, (1 + 1j) * field)
            require_close(step @ sums, (1 + 1j) * np.vdot(field, field), "`adjoint` is not that of its `product`")


def finite(array: Any, method: str) -> Any:
    if not np.isfinite(array).all():
        raise Error(f"the model's `{method}` gave numbers that are not finite")
    return array


def require_close(found: Any, expected: Any, problem: str) -> None:
    error, size = np.linalg.norm(found - expected), np.linalg.norm(expected)
    if error > WRONG_SHARE * size:
        raise Error(
            f"the model's {problem}: it gives {np.linalg.norm(found):.2g} where {size:.2g} is due, and they differ by "
            f"{error:.2g}; check its sign, its conjugation, the order of its actuators, and that it is per nm of surface"
        )
