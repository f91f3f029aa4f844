"""The ``difusion`` command, which ``python -m pydra_difusion`` is too."""

import atexit
import importlib
import os
import sys
from contextlib import suppress

from pydra_difusion.support.errors import DifusionError


def main() -> int:
    """Run the command, on a system that can."""
    status: list[int] = []
    atexit.register(_exit_with, status)  # the first to be registered is the last to run
    try:
        importlib.import_module("pydra_difusion.support.machine")  # which refuses Windows
    except DifusionError as error:
        print(f"difusion: error: {error}", file=sys.stderr)
        return 1
    from pydra_difusion import cli

    status.append(cli.main())
    return status[0]


def _exit_with(status: list[int]) -> None:
    """End a finished command without unloading torch, which takes a tenth of a second."""
    if status:
        with suppress(OSError, ValueError, AttributeError):  # Python reports a broken stream itself
            sys.stdout.flush()
            sys.stderr.flush()
            os._exit(status[0])


if __name__ == "__main__":
    sys.exit(main())
