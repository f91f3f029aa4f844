"""The ``difusion`` command, which ``python -m pydra_difusion`` is too."""

import importlib
import sys

from pydra_difusion.support.errors import DifusionError


def main() -> int:
    """Run the command, on a system that can."""
    try:
        importlib.import_module("pydra_difusion.support.machine")  # which refuses Windows
    except DifusionError as error:
        print(f"difusion: error: {error}", file=sys.stderr)
        return 1
    from pydra_difusion import cli

    return cli.main()


if __name__ == "__main__":
    sys.exit(main())
