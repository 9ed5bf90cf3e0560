"""A run for a laboratory that keeps its own loop."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from numpy.typing import ArrayLike

from ._adapters import counts_of
from ._data import PathName, Real, Shot, shot_from
from ._errors import DeviceError, InputError
from ._folder import RunFolder
from ._plugins import Readout
from ._recipe import Overrides, RecipeLike
from ._run import NO_BACKEND, Run


class Loop:
    """A run whose frames you take: `ask` for the shots, and `tell` it their frames.

    ```python
    with darkhole.Loop(recipe) as loop:
        while shots := loop.ask():
            command = loop.tell([take(shot.command, shot.exposure_s, shot.wavelength_nm) for shot in shots])
    ```

    It takes the arguments of `Run` but `backend`, and writes the same folder. One that is closed early can be resumed.
    The mirrors are yours: however it ends, put `command` on them, as the last shot may have had a probe.
    """

    def __init__(self, recipe: RecipeLike, overrides: Overrides | None = None, **options: Any) -> None:
        self._run = Run(recipe, overrides, **without_backend(options))
        self.ask()

    @classmethod
    def resume(cls, folder: PathName, **options: Any) -> Loop:
        """Takes up an unfinished one, from its last whole iteration. It takes the arguments of `Run.resume`."""
        loop = cls.__new__(cls)
        loop._run = Run.resume(folder, **without_backend(options))
        loop.ask()
        return loop

    @property
    def command(self) -> Real:
        """The control command, without any probe: (mirror, y, x) in nm. It has passed the recipe's limits."""
        return self._run.command.copy()

    @property
    def folder(self) -> RunFolder:
        """Its folder as it stands, with the history and the estimate."""
        return RunFolder(self._run.path)

    def ask(self) -> list[Shot]:
        """The frames to take next, in order, or none once the run is over. It gives the same until they are told."""
        return [shot_from(self._run.model.layout, shot) for shot in self._run._advance(self._run._native.ask)]

    def tell(self, frames: Iterable[ArrayLike | Readout]) -> Real:
        """Takes the (y, x) counts of each shot that `ask` gave, and gives the control command that follows.

        That is a new one after probed frames. If the frames are refused, nothing has changed and it can be called again.
        """
        try:
            counts = [counts_of(frame, self._run.model.layout, "a frame must be") for frame in frames]
        except DeviceError as error:
            raise InputError(str(error)) from None
        self._run._native.tell(counts)
        self.ask()
        return self.command

    def close(self) -> None:
        """Lets go of the folder."""
        self._run.close()

    def __enter__(self) -> Loop:  # noqa: PYI034 (Python 3.10 has no `Self`)
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def without_backend(options: dict[str, Any]) -> dict[str, Any]:
    if "backend" in options:
        raise InputError("a Loop has no backend, as you take its frames; give the backend to a Run")
    return options | {"backend": NO_BACKEND}
