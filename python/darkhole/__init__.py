"""Dig a coronagraph's dark hole in as few frames as possible.

A `Recipe` says what to do. `run` does it, or a `Run` does it step by step, and both write a folder
that `RunFolder` reads. A `Backend` or an `Estimator` can be a plain class of your own.

Shapes are in NumPy's order. A command is (mirror, y, x) in nanometres, an image is (y, x), and a
field in the dark hole is (band, pixel) in √contrast.
"""

from . import _native
from ._data import Estimate, Frame, Iteration, Layout, Record
from ._errors import DeviceError, Error, InputError, RunWarning, TransientError
from ._folder import RunFolder
from ._plugins import Backend, Context, Estimator, Pair, Readout
from ._recipe import Model, Recipe
from ._run import Run, resume, run

__version__: str = _native.VERSION

__all__ = [
    "Backend",
    "Context",
    "DeviceError",
    "Error",
    "Estimate",
    "Estimator",
    "Frame",
    "InputError",
    "Iteration",
    "Layout",
    "Model",
    "Pair",
    "Readout",
    "Recipe",
    "Record",
    "Run",
    "RunFolder",
    "RunWarning",
    "TransientError",
    "resume",
    "run",
]
