"""The ``difusion`` command: arguments in, messages out."""

import logging
import signal
import sys
import traceback
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from functools import partial

from cyclopts import CycloptsError

from pydra_difusion.cli.app import app, denoise_series
from pydra_difusion.cli.mrtrix import COMMAND_LINE, from_dwidenoise
from pydra_difusion.cli.pipes import discard_piped_inputs
from pydra_difusion.cli.series import SeriesOptions, split_at_and
from pydra_difusion.support.alerts import alerts_to
from pydra_difusion.support.errors import InputError, explain, one_line
from pydra_difusion.support.process import tune_own_process

__all__ = ["main"]

_LOGGERS_WITH_HANDLERS = ("dipy", "nibabel.global")


class Terminated(KeyboardInterrupt):
    """SIGTERM, which is to be wound down like Ctrl-C."""


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command.

    Parameters
    ----------
    argv : sequence of str, optional
        The words after ``difusion``; by default, those of this process.

    Returns
    -------
    int
        0, or 2 for bad input, 1 for any other failure, or 128 plus the signal that stopped it.

    Examples
    --------
    >>> main(["simulate", "phantom", "head.nii", "--shape", "20", "20", "8"])
    Wrote head.nii, and its truth head_clean.nii
    0
    """
    if argv is None:
        tune_own_process()
    words = sys.argv[1:] if argv is None else list(argv)
    COMMAND_LINE.set(tuple(words))
    try:
        with _stoppable(), alerts_to(_print_warning):
            try:
                words = from_dwidenoise(words)
                command = parse(words)
            except InputError:
                discard_piped_inputs(split_at_and(list(COMMAND_LINE.get())))
                raise
            with nullcontext() if "--debug" in words else _libraries_silenced():
                return command() or 0
    except KeyboardInterrupt as interruption:
        print("difusion: stopped. Run the same command again to go on.", file=sys.stderr)
        return 128 + (signal.SIGTERM if isinstance(interruption, Terminated) else signal.SIGINT)
    except Exception as error:
        if "--debug" in words:
            traceback.print_exc()
        print(f"difusion: error: {explain(error)}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1


def parse(words: list[str]) -> Callable[[], int | None]:
    """Return the command that `words` ask for, ready to call. Help is printed at once."""
    calls = [_parse_one(command) for command in split_at_and(words)]
    if len(calls) == 1:
        return calls[0]
    return partial(denoise_series, [SeriesOptions(*call.args, **call.keywords) for call in calls])


def _parse_one(words: list[str]) -> partial[int | None]:
    names, (*_, chosen), _ = app.parse_commands(words)
    see_help = f"See '{' '.join(['difusion', *names])} --help'."
    try:
        command, bound, _ = app.parse_args(words, print_error=False, exit_on_error=False)
    except CycloptsError as error:
        cause = " ".join(str(error).split()).rstrip(".")
        raise InputError(one_line(f"{cause}{'' if cause[-1] == '?' else '.'} {see_help}")) from None
    call = partial(command, *bound.args, **bound.kwargs)
    if {*app.help_flags, *app.version_flags} & set(words) and command != chosen.default_command:
        call()
        raise SystemExit(0)
    if chosen.default_command is None:
        raise InputError(f"A command is needed. {see_help}")
    return call


def _print_warning(message: str) -> None:
    print(one_line(f"difusion: warning: {message}"), file=sys.stderr, flush=True)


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
def _libraries_silenced() -> Iterator[None]:
    """Hide Python's warnings and logs. Ours are printed from the sidecar, once, cached or not."""
    nowhere = logging.NullHandler()
    only_ours = logging.Filter("pydra_difusion")
    logging.root.addHandler(nowhere)  # with none, Python would print every logged warning
    for name in _LOGGERS_WITH_HANDLERS:
        logging.getLogger(name).addFilter(only_ours)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.root.removeHandler(nowhere)
        for name in _LOGGERS_WITH_HANDLERS:
            logging.getLogger(name).removeFilter(only_ours)
