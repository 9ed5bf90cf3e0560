"""Dig a coronagraph's dark hole in as few frames as possible.

A `Recipe` says what to do. `run` does it, or a `Run` does it step by step, and both write a folder
that `RunFolder` reads. A `Backend`, an `Estimator`, a `Controller`, a `ProbeStrategy` or an `OwnModel` can be a plain
class of your own, and a `Loop` leaves the taking of frames to you. `fit` fits the instrument to any frames, and
`sweep` runs recipes and your classes over seeds. A `Simulator` is a bench to try your own code on.

Shapes are in NumPy's order. A command is (mirror, y, x) in nanometres, an image is (y, x), and a
field in the dark hole is (band, pixel) in √contrast.
"""

from . import _native
from ._contract import check_controller, check_estimator, check_probes
from ._data import Estimate, Frame, Iteration, Layout, Record, Shot
from ._errors import DeviceError, Error, InputError, RunWarning, TransientError
from ._fit import Fit, fit
from ._folder import RunFolder
from ._loop import Loop
from ._plugins import Backend, Context, Controller, Estimator, OwnModel, Pair, Probe, ProbeStrategy, Readout
from ._recipe import Model, Recipe
from ._run import Run, resume, run
from ._simulator import Simulator
from ._sweep import Sweep, sweep

__version__: str = _native.VERSION

__all__ = [
    "Backend",
    "Context",
    "Controller",
    "DeviceError",
    "Error",
    "Estimate",
    "Estimator",
    "Fit",
    "Frame",
    "InputError",
    "Iteration",
    "Layout",
    "Loop",
    "Model",
    "OwnModel",
    "Pair",
    "Probe",
    "ProbeStrategy",
    "Readout",
    "Recipe",
    "Record",
    "Run",
    "RunFolder",
    "RunWarning",
    "Shot",
    "Simulator",
    "Sweep",
    "TransientError",
    "check_controller",
    "check_estimator",
    "check_probes",
    "fit",
    "resume",
    "run",
    "sweep",
]
