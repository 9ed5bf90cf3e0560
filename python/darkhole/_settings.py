"""Python values in the recipe's language. The type of each setting decides what a string, a list or an array means."""

from __future__ import annotations

import math
import numbers
import os
import re
import shutil
import tempfile
import weakref
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from textwrap import indent
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import _native
from ._errors import InputError

# A longer value is spread over lines, so that a message can point at the one at fault.
LONGEST_LINE = 80


class ArrayFile:
    """An array in a temporary file, for as long as something refers to this. A run folder takes a copy."""

    def __init__(self, name: str, array: NDArray[Any]) -> None:
        self.path = Path(tempfile.mkdtemp(prefix="darkhole-")).absolute() / f"{name}.npy"
        weakref.finalize(self, remove, self.path.parent, os.getpid())
        np.save(self.path, array)

    def in_place_of(self, folder: str, text: str) -> str:
        """`text` with this file wherever it names one in a folder of that name."""
        return re.sub(rf'"[^"\n]*{re.escape(folder)}[^"\n]*"', lambda _: scalar(self.path), text)

    def __reduce__(self) -> tuple[object, ...]:
        return ArrayFile, (self.path.stem, np.load(self.path))


def remove(folder: Path, owner: int) -> None:
    # A forked process shares its parent's files.
    if os.getpid() == owner:
        shutil.rmtree(folder, ignore_errors=True)


@dataclass
class Schema:
    """The Rust type of each field of some settings, or of what each alternative of a choice has in its brackets."""

    is_choice: bool = False
    entries: dict[str, str] = field(default_factory=dict)


@cache
def schemas() -> Mapping[str, Schema]:
    """By name. Every plugin is an alternative of `Choice`, and what shares a name shares its entries."""
    known: dict[str, Schema] = defaultdict(Schema)
    for name, is_choice, entries in _native.schemas():
        known[name].is_choice |= is_choice
        known[name].entries.update(entries)
    known["Choice"].is_choice = True
    for plugin, settings in _native.plugin_schemas():
        known["Choice"].entries[plugin] = "FilePath" if settings == "JacobianFile" else f"{plugin}Plugin"
        known[f"{plugin}Plugin"].entries.update(known[settings].entries)
    return dict(known)


def plain(kind: str) -> str:
    """A Rust type without the wrappers that a recipe does not show."""
    kind = "".join(kind.split())
    while wrapped := re.fullmatch(r"(?:Option|Box)<(.*)>", kind):
        kind = wrapped[1]
    return "Choice" if kind.startswith("Choice<") else kind


def kind_within(kind: str, step: str) -> str:
    """The type of a field or an entry of `kind`, or "" if that is unknown."""
    kind = plain(kind)
    if kind.startswith("Vec<"):
        return kind[4:-1]
    schema = schemas().get(kind, Schema())
    if not schema.is_choice:
        return schema.entries.get(step, "")
    # A path does not name the alternative.
    inner = (kind_within(other, step) for other in schema.entries.values() if kind not in re.findall(r"\w+", other))
    return next(filter(None, inner), "")


class Writer:
    """Writes values, and keeps the files that their arrays went into."""

    def __init__(self) -> None:
        self.files: list[ArrayFile] = []

    def override(self, path: str, value: object) -> str:
        """What `--set` would be given. A string is in the recipe's language already."""
        kind, name = "Experiment", "array"
        for step in re.findall(r"\w+|\*", path):
            kind, name = kind_within(kind, step), step if step.isidentifier() else name
        return f"{path}={value if isinstance(value, str) else self.write(value, kind, name)}"

    def write(self, value: object, kind: str, name: str) -> str:
        """`value` as the setting `name`, whose Rust type is `kind`."""
        kind = plain(kind)
        schema = schemas().get(kind, Schema())
        if value is None:
            return "None"
        if schema.is_choice:
            return self.choice(value, schema.entries, name)
        if kind == "FilePath" and not isinstance(value, str | os.PathLike):
            return self.array(value, name)
        if kind == "Vec<FilePath>" and is_one_image(value):
            value = [value]
        if isinstance(value, np.ndarray | np.generic):
            value = list(np.asarray(value)) if kind == "Vec<FilePath>" and value.ndim > 0 else value.tolist()
        match value:
            case Mapping():
                parts = [f"{key}: {self.write(part, kind_within(kind, key), key)}" for key, part in value.items()]
                return bracketed("()", parts)
            case tuple() | list() | range():
                is_list = kind.startswith("Vec<") or not (kind.startswith("(") or isinstance(value, tuple))
                parts = [self.write(part, kind_within(kind, ""), name) for part in value]
                return bracketed("[]" if is_list else "()", parts)
        return scalar(value)

    def choice(self, value: object, alternatives: Mapping[str, str], name: str) -> str:
        """`"Both"`, `"Vortex(charge: 6)"`, `{"Vortex": {"charge": 6}}`, or a value that one alternative alone takes."""
        if isinstance(value, Mapping) and len(value) == 1 and str(next(iter(value)))[:1].isupper():
            [(chosen, value)] = value.items()
        elif isinstance(value, str) and re.fullmatch(r"\s*[A-Z]\w*\s*(\(.*\)\s*)?", value, re.DOTALL):
            return f"{value}()" if alternatives.get(value) else value
        elif "Image" in alternatives and isinstance(value, np.ndarray) and value.dtype.kind == "c":
            chosen, value = "Image", {"file": value}
        else:
            implied = ["File", "Files"]
            if isinstance(value, Mapping | numbers.Real):
                implied = ["Instrument" if isinstance(value, Mapping) else "Uniform"]
            chosen = next((other for other in implied if other in alternatives), None)
        if chosen is None:
            example = next(iter(alternatives))
            raise InputError(f"`{name}` is a choice: write its name, or {{name: settings}} as in {{{example!r}: {{}}}}")
        if alternatives.get(chosen) == "" and not value:
            return str(chosen)
        inner = self.write(value, alternatives.get(chosen, ""), name)
        return f"{chosen}{inner}" if isinstance(value, Mapping) else f"{chosen}({inner})"

    def array(self, value: object, name: str) -> str:
        try:
            # HCIPy's fields are flat, and know their own shape.
            array = np.asarray(getattr(value, "shaped", value))
        except ValueError as error:
            raise InputError(f"`{name}` needs an array whose rows have one length") from error
        if array.dtype.kind not in "biufc" or array.ndim == 0:
            raise InputError(f"`{name}` needs an array of numbers or the name of a file, not {value!r:.60}")
        if np.ma.is_masked(value):
            raise InputError(f"`{name}` is a masked array; say what its masked values are, with `filled`")
        self.files.append(ArrayFile(name, array.astype(np.complex128 if array.dtype.kind == "c" else np.float64)))
        return scalar(self.files[-1].path)


def is_one_image(value: object) -> bool:
    return isinstance(value, str | os.PathLike) or (isinstance(value, np.ndarray) and value.ndim <= 2)


def bracketed(brackets: str, parts: list[str]) -> str:
    inside = ", ".join(parts)
    if len(inside) > LONGEST_LINE and ":" in inside:
        inside = "\n" + indent("".join(f"{part},\n" for part in parts), "    ")
    return f"{brackets[0]}{inside}{brackets[1]}"


def scalar(value: object) -> str:
    match value:
        case bool():
            return str(value).lower()
        case numbers.Integral():
            return str(int(value))
        case numbers.Real():
            return "NaN" if math.isnan(value) else repr(float(value))
        case str() | os.PathLike():
            escaped = os.fsdecode(value).replace("\\", "\\\\").replace('"', '\\"').replace("\n", "\\n")
            return f'"{escaped}"'
    raise InputError(f"a {type(value).__name__} cannot be a setting; write its value as the recipe would, in a string")
