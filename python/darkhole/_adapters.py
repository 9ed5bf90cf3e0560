"""Between the native module and a user's objects: shapes, checks and optional methods."""

from collections.abc import Callable, Iterable, Mapping
from functools import cache
from typing import Any, TypeAlias

import numpy as np

from . import _native
from ._data import ESTIMATE_ARRAYS, Complex, Estimate, Layout, Real, command_from, estimate_from, frame_from, heights_of
from ._errors import DeviceError, Error, InputError
from ._plugins import Context, Pair, Probe, Readout
from ._recipe import Model
from ._simulator import Planets, Simulator

# A checkpoint holds only lists of floats, so each saved array's kind and shape go into its name.
KINDS = {"b": np.bool_, "i": np.int64, "u": np.uint64, "f": np.float64, "c": np.complex128}

Counts: TypeAlias = tuple[Real, tuple[list[float], ...] | None]
"""A flat frame, and a sensor's modes and their covariance."""


class Adapter:
    def __init__(self, plugin: object, role: str, methods: list[str]) -> None:
        self.plugin: Any = plugin
        if isinstance(plugin, type):
            raise InputError(f"the {role} must be an object, not a class: write {plugin.__name__}()")
        if isinstance(plugin, str):
            raise InputError(f"the {role} must be an object; choose a built-in one with {{{role!r}: {plugin!r}}}")
        if hasattr(plugin, "save") or hasattr(plugin, "restore"):
            methods = [*methods, "save", "restore"]
        for method in methods:
            if not callable(getattr(plugin, method, None)):
                raise InputError(f"the {role} {type(plugin).__name__} needs a method `{method}`")

    def call_if_present(self, method: str, *arguments: object) -> Any:
        return getattr(self.plugin, method)(*arguments) if hasattr(self.plugin, method) else None

    def save(self) -> dict[str, Real]:
        state = self.plugin.save() if hasattr(self.plugin, "save") else {}
        if not isinstance(state, Mapping):
            raise Error(f"`save` must give a dictionary of arrays and numbers, not {type(state).__name__}")
        return dict(packed(name, value) for name, value in state.items())

    def restore(self, lists: dict[str, Real]) -> None:
        self.call_if_present("restore", dict(unpacked(key, values) for key, values in lists.items()))


def packed(name: str, value: object) -> tuple[str, Real]:
    if value is None:
        return f"{name} none ", np.empty(0)
    array = np.asarray(value)
    kind = array.dtype.kind
    if kind not in KINDS:
        raise Error(f"`save` can give only arrays, numbers and None, and {name!r} is {type(value).__name__}")
    flat = array.astype(np.complex128 if kind == "c" else np.float64).ravel().view(np.float64)
    if kind in "iu" and (abs(flat) >= 2**53).any():
        raise Error(f"`save` gave whole numbers in {name!r} that are too large to keep; split them into 32-bit parts")
    return f"{name} {kind} {','.join(map(str, array.shape))}", flat


def unpacked(key: str, values: Real) -> tuple[str, Any]:
    name, kind, lengths = key.rsplit(" ", 2)
    if kind == "none":
        return name, None
    if kind in "iu" and not ((abs(values) < 2**53) & (values == np.round(values))).all():
        raise Error(f"the checkpoint is damaged: {name!r} no longer holds whole numbers")
    array: Any = values.view(np.complex128) if kind == "c" else values.astype(KINDS[kind])
    return name, array.reshape([int(length) for length in lengths.split(",")]) if lengths else array.item()


class BackendAdapter(Adapter):
    def __init__(self, backend: object, layout: Layout) -> None:
        super().__init__(backend, "backend", ["set_mirrors", "expose"])
        self.layout = layout
        self.can_point = callable(getattr(backend, "point", None))
        held = backend, getattr(backend, "simulator", None)
        self.simulator = next((one for one in held if isinstance(one, Simulator)), None)

    def open(self) -> None:
        self.call_if_present("open")

    def close(self) -> None:
        self.call_if_present("close")

    def set_mirrors(self, heights_nm: Real) -> None:
        planes = zip(command_from(self.layout, heights_nm), self.layout.mirror_shapes, strict=True)
        self.plugin.set_mirrors([plane[:rows, :columns].copy() for plane, (rows, columns) in planes])

    def point(
        self, magnitude: float | None, peak_counts_per_s: float | None, roll_deg: float, planets: Planets
    ) -> None:
        if self.simulator is not None:
            self.simulator._planets = planets
        self.plugin.point(magnitude=magnitude, peak_counts_per_s=peak_counts_per_s, roll_deg=roll_deg)

    def expose(self, seconds: float, band: int, overhead_s: float) -> Counts:
        if self.simulator is not None:
            self.simulator._overhead_s = overhead_s
        return counts_of(self.plugin.expose(seconds, self.layout.bands_nm[band]), self.layout, "`expose` must give")

    def truth(self, method: str) -> object:
        return None if self.simulator is None else getattr(self.simulator._native, method)()


def counts_of(counts: Any, layout: Layout, demand: str) -> Counts:
    sensor = None
    if isinstance(counts, Readout):
        reading = counts.sensor_modes_nm, counts.sensor_covariance_nm2
        counts, sensor = counts.counts, tuple(np.asarray(part, dtype=float).ravel().tolist() for part in reading)
    if np.shape(counts) != layout.camera_shape or np.iscomplexobj(counts):
        wanted, got = layout.camera_shape, np.asarray(counts)
        raise DeviceError(f"{demand} real counts of shape (y, x) = {wanted}, not {got.dtype} {got.shape}")
    # A copy, as a camera may use its buffer again.
    return np.array(np.ma.asarray(counts, dtype=np.float64).filled(np.nan)).ravel(), sensor


class PartAdapter(Adapter):
    """For what is given a context. `gives` and `needs` name its capabilities."""

    def __init__(self, plugin: object, role: str, method: str) -> None:
        super().__init__(plugin, role, [method])
        self.role = role
        self.gives: list[str] = []
        self.needs: list[str] = []
        self.models: dict[int, Model] = {}
        self.jacobians: dict[int, Callable[[], Complex]] = {}

    def declared(self, **capabilities: str) -> list[str]:
        """The capabilities whose flags the plugin has set."""
        return [capability for flag, capability in capabilities.items() if getattr(self.plugin, flag, False)]

    def declared_pairs(self, attribute: str, default: int) -> list[str]:
        pairs = getattr(self.plugin, attribute, default)
        if pairs not in (0, 1, 2):
            raise InputError(f"`{attribute}` of the {self.role} must be 0, 1 or 2, not {pairs!r}")
        return ["pairs", "two_pairs"][: int(pairs)]

    def context(self, parts: dict[str, Any], pairs: Iterable[Pair] = ()) -> Context:
        if (address := parts["model_address"]) not in self.models:
            self.models = {address: Model(parts["model"])}
        model = self.models[address]
        if (serial := parts["jacobian_serial"]) not in self.jacobians:
            self.jacobians = {serial: converted_on_first_use(parts["jacobian"], model.layout)}
        return Context(
            model=model,
            iteration=parts["iteration"],
            command=command_from(model.layout, parts["command"]),
            last_step=None if parts["last_step"] is None else command_from(model.layout, parts["last_step"]),
            prediction=estimate_from(model.layout, parts["prediction"]),
            contrast=parts["contrast"],
            light=parts["light"],
            pairs=list(pairs),
            probed_band=parts["probed_band"],
            spare_iterations=parts["spare_iterations"],
            _gate=parts["gate"],
            _covariance=parts["covariance"],
            _jacobian=parts["jacobian"],
            _jacobian_values=self.jacobians[serial],
        )


class EstimatorAdapter(PartAdapter):
    def __init__(self, estimator: object) -> None:
        super().__init__(estimator, "estimator", "update")
        self.gives = self.declared(uses_single_frames="single_frames", gives_covariance="covariance")
        self.needs = self.declared_pairs("needs_pairs", 0)
        self.needs_unprobed_frame = bool(getattr(estimator, "needs_unprobed_frame", False))

    def update(self, parts: dict[str, Any], frames: list[dict[str, Any]], pairs: list[Any]) -> dict[str, Any]:
        context = self.context(parts, [Pair(**pair) for pair in pairs])
        estimate = self.plugin.update(context, [frame_from(context.layout, frame) for frame in frames])
        return self.checked(estimate, context.layout, "update")

    def predict(self, parts: dict[str, Any]) -> dict[str, Any] | None:
        context = self.context(parts)
        estimate = self.call_if_present("predict", context)
        return None if estimate is None else self.checked(estimate, context.layout, "predict")

    def checked(self, estimate: Any, layout: Layout, method: str) -> dict[str, Any]:
        parts = flattened(estimate, layout, method)
        if estimate.covariance is None and "covariance" in self.gives:
            raise Error(f"the estimator has `gives_covariance`, but `{method}` gave an Estimate without one")
        return parts | {"covariance": flat_covariance(estimate.covariance, layout, method)}


class ControllerAdapter(PartAdapter):
    def __init__(self, controller: object) -> None:
        super().__init__(controller, "controller", "step")
        self.needs = self.declared(needs_covariance="covariance")

    @property
    def expects_brighter_hole(self) -> bool:
        return bool(getattr(self.plugin, "expects_brighter_hole", False))

    def step(self, parts: dict[str, Any], estimate: dict[str, Any]) -> Real:
        context = self.context(parts)
        return heights_from(self.plugin.step(context, estimate_from(context.layout, estimate)), context.layout, "step")


class ProbesAdapter(PartAdapter):
    def __init__(self, probes: object) -> None:
        super().__init__(probes, "probes", "plan")
        self.gives = self.declared_pairs("gives_pairs", 1)
        self.needs = self.declared(needs_single_frames="single_frames", needs_covariance="covariance")

    def plan(self, parts: dict[str, Any]) -> list[tuple[Real | None, bool]]:
        context = self.context(parts)
        planned = self.plugin.plan(context)
        if not isinstance(planned, Iterable):
            raise Error(f"`plan` must give a list of shapes or of darkhole.Probe, not {type(planned).__name__}")
        probes = [probe if isinstance(probe, Probe) else Probe(probe) for probe in planned]
        pairs = sum(probe.heights_nm is not None and bool(probe.is_pair) for probe in probes)
        if pairs < len(self.gives):
            raise Error(f"`plan` gave {pairs} pairs, and `gives_pairs` promises {len(self.gives)}; set it to {pairs}")
        return [
            (
                None if probe.heights_nm is None else heights_from(probe.heights_nm, context.layout, "plan"),
                bool(probe.is_pair),
            )
            for probe in probes
        ]


PARTS: dict[str, Callable[[object], PartAdapter]] = {
    "estimator": EstimatorAdapter,
    "controller": ControllerAdapter,
    "probes": ProbesAdapter,
}


def heights_from(shape: Any, layout: Layout, method: str) -> Real:
    try:
        heights_nm = heights_of(layout, shape)
    except InputError as error:
        raise Error(f"`{method}` gave a wrong shape: {error}") from None
    if not np.isfinite(heights_nm).all():
        raise Error(f"`{method}` gave heights that are not finite")
    return heights_nm


def converted_on_first_use(jacobian: _native.Jacobian, layout: Layout) -> Callable[[], Complex]:
    @cache
    def values() -> Complex:
        array = jacobian.values().reshape(-1, *layout.field_shape)
        array.flags.writeable = False
        return array

    return values


def flattened(estimate: object, layout: Layout, method: str) -> dict[str, Any]:
    if not isinstance(estimate, Estimate):
        raise Error(f"`{method}` must give a darkhole.Estimate(field, variance), not {type(estimate).__name__}")
    parts = {"consistency": estimate.consistency} | dict.fromkeys(ESTIMATE_ARRAYS)
    arrays: dict[str, Any] = {}
    for name in ESTIMATE_ARRAYS[: 2 if estimate.incoherent is None else 4]:
        array, is_field = np.asarray(getattr(estimate, name)), name == "field"
        fits = array.shape == layout.field_shape or (1, *array.shape) == layout.field_shape
        if not fits or array.dtype.kind not in ("iufc" if is_field else "iuf"):
            wanted = f"{'complex' if is_field else 'real'} numbers of shape (band, pixel) = {layout.field_shape}"
            raise Error(f"`{method}` must give as its {name} {wanted}, not {array.dtype} {array.shape}")
        arrays[name] = array.astype(np.complex128 if is_field else np.float64).ravel()
    return parts | arrays


def flat_covariance(covariance: Any, layout: Layout, method: str) -> Real | None:
    if covariance is None:
        return None
    matrix, side = np.asarray(covariance), 2 * layout.weights.size
    if matrix.shape != (side, side) or matrix.dtype.kind not in "iuf":
        wanted = f"a real matrix of {side} x {side}, over (band, re/im, pixel)"
        raise Error(f"`{method}` must give as its covariance {wanted}, not {matrix.dtype} {matrix.shape}")
    if not np.isfinite(matrix).all() or (matrix.diagonal() < 0).any():
        raise Error(f"`{method}` gave a covariance that is not finite, or has a negative variance")
    return np.asarray((matrix + matrix.T) / 2, dtype=np.float64).ravel()
