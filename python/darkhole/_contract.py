"""Testing an estimator, a controller or a probe strategy in one line, as the built-in ones are tested."""

from collections.abc import Callable
from typing import Any

import numpy as np

from . import _native
from ._adapters import PARTS
from ._errors import Error, InputError
from ._plugins import Controller, Estimator, ProbeStrategy


def check_estimator(make: Callable[[], Estimator]) -> None:
    """Raises an `Error` that names the clause of the contract which an estimator breaks.

    `make` gives a new one each time, as its class does. It is run on a toy instrument, with two probe pairs in each
    iteration. It must dig a hole, in several bands and with missing pixels too; give finite numbers without any pixel
    or frame; repeat itself; and continue number for number from what it saves.
    """
    check("estimator", make)


def check_controller(make: Callable[[], Controller]) -> None:
    """As `check_estimator`, for a controller, which is given an ideal estimator."""
    check("controller", make)


def check_probes(make: Callable[[], ProbeStrategy]) -> None:
    """As `check_estimator`, for a probe strategy, whose estimator learns all that the frames can tell."""
    check("probes", make)


def check(role: str, make: Callable[[], object]) -> None:
    if not callable(make):
        raise InputError(
            f"the check makes many, so give it the class {type(make).__name__} or a function that calls it"
        )
    name = type(PARTS[role](make()).plugin).__name__
    raised: list[Exception] = []
    # Some clauses feed it NaN on purpose.
    with np.errstate(all="ignore"):
        failure = _native.check_contract(role, name, lambda: Watched(PARTS[role](make()), raised))
    if failure is not None:
        causes = (error for error in reversed(raised) if f"{type(error).__qualname__}: {error}" in failure)
        raise Error(failure) from next(causes, None)


class Watched:
    """An adapter whose exceptions are noted, so that a broken clause can show the traceback of its cause."""

    def __init__(self, adapter: object, raised: list[Exception]) -> None:
        self.adapter, self.raised = adapter, raised

    def __getattr__(self, name: str) -> Any:
        member = getattr(self.adapter, name)

        def watched(*arguments: object) -> Any:
            try:
                return member(*arguments)
            except Exception as error:
                self.raised.append(error)
                raise

        return watched if callable(member) else member
