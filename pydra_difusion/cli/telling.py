"""The lines that a command prints."""

import sys
from collections.abc import Iterable

from pydra_difusion.cli.options import GeneralOptions
from pydra_difusion.support.errors import DifusionError, one_line


def say(text: object, general: GeneralOptions) -> None:
    """Tell the user, unless they asked for quiet."""
    if not general.quiet:
        print(one_line(text), flush=True)


def warn(source: object, messages: Iterable[str]) -> None:
    """Tell the user, quiet or not."""
    for message in messages:
        print(one_line(f"difusion: warning: {source}: {message}"), file=sys.stderr)


def explain(error: Exception) -> str:
    """Any error, as one line with a cure."""
    if isinstance(error, DifusionError):
        return str(error)
    if isinstance(error, MemoryError):
        return "Memory ran out. Give the job more, or crop the image."
    if isinstance(error, OSError) and error.strerror:
        return one_line(
            f"{error.filename or 'A file'}: {error.strerror}. Check the disk's space and "
            "permissions."
        )
    return one_line(
        f"{type(error).__name__}: {str(error)[:300]}. Run with --debug, and report this."
    )
