"""The `darkhole` command, which is also `python -m darkhole`."""

import signal
import sys

from . import _native


def main() -> int:
    # The command deals with Ctrl-C itself, and Python's handler would raise it again afterwards.
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    return _native.command_line([sys.executable, "-m", "darkhole"], sys.argv[1:])


if __name__ == "__main__":
    sys.exit(main())
