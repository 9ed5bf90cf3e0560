"""Between the native module and a user's backend or estimator: shapes, checks and optional methods."""

from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import numpy as np

from . import _native
from ._data import ESTIMATE_ARRAYS, Complex, Estimate, Layout, Real, command_from, estimate_from, frame_from
from ._errors import DeviceError, Error, InputError
from ._plugins import Backend, Context, Estimator, Pair, Readout
from ._recipe import Model

# A checkpoint holds only lists of floats, so each saved array's kind and shape go into its name.
KINDS = {"b": np.bool_, "i": np.int64, "u": np.uint64, "f": np.float64, "c": np.complex128}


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
    array: Any = values.view(np.complex128) if kind == "c" else values.astype(KINDS[kind])
    return name, array.reshape([int(length) for length in lengths.split(",")]) if lengths else array.item()


class BackendAdapter(Adapter):
    def __init__(self, backend: Backend, layout: Layout) -> None:
        super().__init__(backend, "backend", ["set_mirrors", "expose"])
        self.layout = layout

    def open(self) -> None:
        self.call_if_present("open")

    def close(self) -> None:
        self.call_if_present("close")

    def set_mirrors(self, heights_nm: Real) -> None:
        planes = zip(command_from(self.layout, heights_nm), self.layout.mirror_shapes, strict=True)
        self.plugin.set_mirrors([plane[:rows, :columns].copy() for plane, (rows, columns) in planes])

    def expose(self, seconds: float, band: int) -> tuple[Real, tuple[list[float], ...] | None]:
        counts, sensor = self.plugin.expose(seconds, self.layout.bands_nm[band]), None
        if isinstance(counts, Readout):
            reading = counts.sensor_modes_nm, counts.sensor_covariance_nm2
            counts, sensor = counts.counts, tuple(np.asarray(part, dtype=float).ravel().tolist() for part in reading)
        if np.shape(counts) != self.layout.camera_shape or np.iscomplexobj(counts):
            wanted, got = self.layout.camera_shape, np.asarray(counts)
            raise DeviceError(f"`expose` must give real counts of shape (y, x) = {wanted}, not {got.dtype} {got.shape}")
        return np.asarray(np.ma.asarray(counts, dtype=np.float64).filled(np.nan)).ravel(), sensor


class EstimatorAdapter(Adapter):
    def __init__(self, estimator: Estimator) -> None:
        super().__init__(estimator, "estimator", ["update"])
        self.uses_single_frames = bool(getattr(estimator, "uses_single_frames", False))
        needs_pairs = getattr(estimator, "needs_pairs", 0)
        if needs_pairs not in (0, 1, 2):
            raise InputError(f"the estimator's `needs_pairs` must be 0, 1 or 2, not {needs_pairs!r}")
        self.needs_pairs = int(needs_pairs)
        self.needs_unprobed_frame = bool(getattr(estimator, "needs_unprobed_frame", False))
        self.model: Model | None = None
        self.jacobians: dict[int, Callable[[], Complex]] = {}

    def update(self, parts: dict[str, Any], frames: list[dict[str, Any]], pairs: list[Any]) -> dict[str, Any]:
        context = self.context(parts, [Pair(**pair) for pair in pairs])
        estimate = self.plugin.update(context, [frame_from(context.layout, frame) for frame in frames])
        return flattened(estimate, context.layout, "update")

    def predict(self, parts: dict[str, Any]) -> dict[str, Any] | None:
        context = self.context(parts, [])
        estimate = self.call_if_present("predict", context)
        return None if estimate is None else flattened(estimate, context.layout, "predict")

    def context(self, parts: dict[str, Any], pairs: list[Pair]) -> Context:
        self.model = self.model or Model(parts["model"])
        layout, address = self.model.layout, parts["jacobian_address"]
        if address not in self.jacobians:
            self.jacobians = {address: converted_on_first_use(parts["jacobian"], layout)}
        return Context(
            model=self.model,
            iteration=parts["iteration"],
            command=command_from(layout, parts["command"]),
            last_step=None if parts["last_step"] is None else command_from(layout, parts["last_step"]),
            prediction=estimate_from(layout, parts["prediction"]),
            contrast=parts["contrast"],
            pairs=pairs,
            _jacobian=parts["jacobian"],
            _jacobian_values=self.jacobians[address],
        )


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
