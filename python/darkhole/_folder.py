"""Looking into a run folder."""

from __future__ import annotations

import json
import operator
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from . import _display, _native
from ._data import (
    Estimate,
    Frame,
    Iteration,
    Layout,
    PathName,
    Real,
    Record,
    command_from,
    estimate_from,
    frame_from,
    layout_from,
)
from ._errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class RunFolder:
    """A run folder, finished or not, as it stood when it was opened. Opening one starts and changes nothing.

    Iteration 0 is the start, and negative numbers count from the end.
    """

    path: Path
    summary: dict[str, Any]
    """`summary.json`: how the run stands, its last contrasts and its warnings."""
    layout: Layout
    history: dict[str, NDArray[Any]]
    """Each column of `history.csv`, with NaN where a figure is unknown. `pandas.DataFrame` takes it."""

    def __init__(self, path: PathName) -> None:
        self.path = Path(path).absolute()
        self._native = _native.RunFolder(self.path)
        self.summary = json.loads(self._native.summary())
        self.layout = layout_from(self._native.layout())
        rows = self._native.history()
        self.history = {
            column.name: np.array([row[column.name] for row in rows], int if column.type in (int, bool) else float)
            for column in fields(Record)
        }

    @property
    def command(self) -> Real:
        """The shape that the run left the mirrors in: (mirror, y, x) in nm."""
        return command_from(self.layout, self._native.command())

    @property
    def estimate(self) -> Estimate | None:
        """The last iteration's estimate."""
        return self.iteration(-1).estimate

    def iteration(self, iteration: int) -> Iteration:
        """The command, estimate and simulated truth that an iteration ended with."""
        parts = self._native.iteration(self._row(iteration))
        return Iteration(
            command=command_from(self.layout, parts["command"]),
            estimate=estimate_from(self.layout, parts["estimate"]),
            true_field=None if parts["true_field"] is None else parts["true_field"].reshape(self.layout.field_shape),
        )

    def image(self, iteration: int = -1) -> Real | None:
        """The camera after an iteration, (y, x) in contrast, if a frame without a probe was taken then."""
        image = self._native.image(self._row(iteration))
        return None if image is None else image.reshape(self.layout.camera_shape)

    def frame(self, number: int) -> Frame:
        """A raw frame, with its command and exposure."""
        return frame_from(self.layout, self._native.frame(among(number, self.summary["frames"], "frame")))

    def write_report(self) -> Path:
        """Writes `report.html` anew."""
        return self._native.write_report()

    def plot_contrast(self, axes: Axes | None = None, *, label: str | None = None) -> Axes:
        """Draws the contrasts against the frames, into Matplotlib's `axes` or new ones.

        With a `label` it draws only the best known of them, so that several runs can share the axes.
        """
        return _display.plot_contrast(self, axes, label)

    def plot_image(
        self, axes: Axes | None = None, *, iteration: int = -1, limits: tuple[float, float] | None = None
    ) -> Axes:
        """Draws `image(iteration)`, with the dark hole outlined. `limits` are the contrasts at the scale's ends."""
        if (image := self.image(iteration)) is None:
            raise InputError(f"no frame without a probe followed iteration {iteration}; `monitor_every` sets which do")
        return _display.plot_image(self.layout, image, axes, limits)

    def plot_command(self, axes: Axes | None = None, *, iteration: int = -1, mirror: int = 0) -> Axes:
        """Draws a mirror's heights after an iteration."""
        rows, columns = self.layout.mirror_shapes[among(mirror, len(self.layout.mirror_shapes), "mirror")]
        return _display.plot_heights(self.iteration(iteration).command[mirror, :rows, :columns], axes)

    def _repr_html_(self) -> str:
        return _display.html(self)

    def __fspath__(self) -> str:
        return str(self.path)

    def __reduce__(self) -> tuple[object, ...]:
        return RunFolder, (self.path,)

    def __repr__(self) -> str:
        return f"<RunFolder {self.path}: {self.summary['status']}, {self.summary['frames']} frames>"

    def _row(self, iteration: int) -> int:
        return among(iteration, len(self.history["iteration"]), "iteration")


def among(number: int, count: int, noun: str) -> int:
    if not -count <= operator.index(number) < count:
        raise IndexError(f"there is no {noun} {number} among the {count} in this run")
    return number % count
