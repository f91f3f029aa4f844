"""The ``difusion`` command: arguments in, messages out."""

import importlib
import logging
import signal
import sys
import traceback
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from pydra_difusion.cli.arguments import make_parser
from pydra_difusion.errors import DifusionError, InputError, one_line

__all__ = ["main"]


class Terminated(KeyboardInterrupt):
    """SIGTERM, which is to be wound down like Ctrl-C."""


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. The status is 2 for bad input, 1 for other failures, or 128 + a signal."""
    words = sys.argv[1:] if argv is None else list(argv)
    debug = "--debug" in words
    try:
        args = make_parser().parse_args(words)
        with _stoppable(), _libraries_silenced(not debug):
            return importlib.import_module(f"pydra_difusion.cli.{args.command}").run(args) or 0
    except KeyboardInterrupt as interruption:
        print("difusion: stopped. Run the same command again to go on.", file=sys.stderr)
        return 128 + (signal.SIGTERM if isinstance(interruption, Terminated) else signal.SIGINT)
    except Exception as error:
        if debug:
            traceback.print_exc()
        print(f"difusion: error: {explain(error)}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1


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


@contextmanager
def _stoppable() -> Iterator[None]:
    def terminate(*_: object) -> None:
        raise Terminated

    before = signal.signal(signal.SIGTERM, terminate)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


@contextmanager
def _libraries_silenced(wanted: bool) -> Iterator[None]:
    """Our own warnings are told from the sidecar, so that they come once, cached or not."""
    with warnings.catch_warnings(action="ignore" if wanted else None):
        logging.disable(logging.CRITICAL if wanted else logging.NOTSET)
        try:
            yield
        finally:
            logging.disable(logging.NOTSET)
