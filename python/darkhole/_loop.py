"""A run turned inside out, for a laboratory that keeps its own loop.

The run goes on in a thread, behind a backend that hands each batch of shots over and waits for its frames.
"""

from __future__ import annotations

import os
import threading
import weakref
from collections import deque
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from queue import SimpleQueue
from typing import Any

from numpy.typing import ArrayLike

from ._adapters import BackendAdapter, Counts, counts_of
from ._data import Layout, PathName, Real, Shot, command_from, shot_from
from ._errors import DeviceError, InputError
from ._folder import RunFolder
from ._plugins import Readout
from ._recipe import Overrides, Recipe
from ._run import RecipeLike, Run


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

    _shots: list[Shot] | None
    """Those that wait for their frames. `None` while the run works out the next."""

    def __init__(self, recipe: RecipeLike, overrides: Overrides | None = None, **options: Any) -> None:
        recipe = (recipe if isinstance(recipe, Recipe) else Recipe(recipe)).replace(overrides or {})
        self._begin(recipe.layout, partial(Run, recipe), options)

    @classmethod
    def resume(cls, folder: PathName, **options: Any) -> Loop:
        """Takes up an unfinished one, from its last whole iteration. It takes the arguments of `Run.resume`."""
        loop = cls.__new__(cls)
        loop._begin(RunFolder(folder).layout, partial(Run.resume, folder), options)
        return loop

    @property
    def command(self) -> Real:
        """The control command, without any probe: (mirror, y, x) in nm. It has passed the recipe's limits."""
        return self._courier.command.copy()

    @property
    def folder(self) -> RunFolder:
        """Its folder as it stands, with the history and the estimate."""
        return RunFolder(self._courier.path)

    def ask(self) -> list[Shot]:
        """The frames to take next, in order, or none once the run is over. It gives the same until they are told."""
        if self._courier.process != os.getpid():
            raise InputError("this loop belongs to the process that began it; send the recipe, and begin one there")
        if self._shots is None:
            news = self._courier.news.get()
            self._shots = [] if isinstance(news, BaseException) else news
            if isinstance(news, BaseException):
                raise news
        return list(self._shots)

    def tell(self, frames: Iterable[ArrayLike | Readout]) -> Real:
        """Takes the (y, x) counts of each shot that `ask` gave, and gives the control command that follows.

        That is a new one after probed frames. If the frames are refused, nothing has changed and it can be called again.
        """
        shots, frames = self.ask(), list(frames)
        if not shots:
            raise InputError("the run is over, and takes no more frames")
        if len(frames) != len(shots):
            raise InputError(f"`tell` needs a list of {len(shots)} frames, one for each shot, not of {len(frames)}")
        try:
            counts = [counts_of(frame, self._courier.layout, "a frame must be") for frame in frames]
        except DeviceError as error:
            raise InputError(str(error)) from None
        self._shots = None
        self._courier.frames.put(counts)
        self.ask()
        return self.command

    def close(self) -> None:
        """Lets go of the folder."""
        self._shots = []
        self._close()

    def __enter__(self) -> Loop:  # noqa: PYI034 (Python 3.10 has no `Self`)
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _begin(self, layout: Layout, start: Callable[..., Run], options: dict[str, Any]) -> None:
        if "backend" in options:
            raise InputError("a Loop has no backend, as you take its frames; give the backend to a Run")
        self._courier = Courier(layout)
        self._shots = None
        start = partial(start, backend=self._courier, **options)
        thread = threading.Thread(target=self._courier.carry_out, args=(start,), name="darkhole loop", daemon=True)
        thread.start()
        self._close = weakref.finalize(self, self._courier.dismiss, thread)
        self.ask()


class Dismissed(KeyboardInterrupt):
    """Ends the run as an interruption, so that it can be resumed."""


class Courier(BackendAdapter):
    """The backend of a `Loop`."""

    def __init__(self, layout: Layout) -> None:
        self.plugin, self.layout, self.process = None, layout, os.getpid()
        self.news: SimpleQueue[list[Shot] | BaseException] = SimpleQueue()
        self.frames: SimpleQueue[list[Counts] | None] = SimpleQueue()
        self.untaken: deque[Counts] = deque()
        self.command: Real
        self.path: Path

    def carry_out(self, start: Callable[[], Run]) -> None:
        try:
            with start() as run:
                # At exit the loop closes the run, in this thread.
                run._close.atexit = False
                run.finish()
            self.news.put([])
        except BaseException as error:  # noqa: BLE001 (`ask` raises it)
            self.news.put(error)

    def dismiss(self, thread: threading.Thread) -> None:
        self.frames.put(None)
        if thread is not threading.current_thread():
            thread.join()

    def note_folder(self, path: Path) -> None:
        self.path = path

    def announce(self, shots: list[dict[str, Any]]) -> None:
        self.news.put([shot_from(self.layout, shot) for shot in shots])
        if (frames := self.frames.get()) is None:
            raise Dismissed("the program left the loop before its end")
        self.untaken.extend(frames)

    def set_mirrors(self, heights_nm: Real) -> None:
        # Any other move is for a shot.
        if not self.untaken:
            self.command = command_from(self.layout, heights_nm)

    def expose(self, seconds: float, band: int) -> Counts:
        return self.untaken.popleft()
