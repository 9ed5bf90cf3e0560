"""What can go wrong."""


class Error(Exception):
    """A failure of darkhole's own, with what to try."""

    __module__ = "darkhole"


class InputError(Error, ValueError):
    """A mistake in a recipe, an override, an argument or a file."""

    __module__ = "darkhole"


class DeviceError(Error):
    """A bench or a device failed."""

    __module__ = "darkhole"


class TransientError(DeviceError):
    """Raise this in a backend for a fault that may pass. The loop tries again, `safety.retries` times."""

    __module__ = "darkhole"


class RunWarning(UserWarning):
    """Something about a run needs attention."""

    __module__ = "darkhole"
