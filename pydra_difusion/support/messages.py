"""Progress and timings. They go through `logging`; the library prints nothing.

Progress is logged at INFO. Each stage's time, the device and cache hits are logged at DEBUG.
A `Runtime` that is not quiet asks for these on standard error, for as long as a stage lasts.

A cluster job's log needs whole lines while the work goes on. To a file, Rich 15 writes nothing
until the end, and tqdm 4.70 writes one line full of carriage returns.
"""

import logging
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Protocol

from pydra_difusion.support.errors import one_line

log = logging.getLogger("pydra_difusion")

_STAGE = ContextVar("stage", default="Working")
_SECONDS_ON_A_TERMINAL = 0.2  # between updates of progress
_SECONDS_IN_A_LOG = 10
_BAR_WIDTH = 20


class Verbosity(Protocol):
    """The fields of `Runtime` that say what to show, and under which name."""

    @property
    def quiet(self) -> bool: ...
    @property
    def verbose(self) -> bool: ...
    @property
    def label(self) -> str | None: ...


class _Console(logging.Handler):
    """On a terminal, progress overwrites its own line. Anywhere else it is whole lines."""

    line_is_open = False

    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.WARNING:  # the caller prints these, once, from the sidecar
            return
        start = "\r\x1b[K" if self.line_is_open else ""
        self.line_is_open = getattr(record, "unfinished", False) and sys.stderr.isatty()
        end = "" if self.line_is_open else "\n"
        try:
            print(start + one_line(record.getMessage()), end=end, file=sys.stderr, flush=True)
        except OSError:
            self.handleError(record)

    def close(self) -> None:
        if self.line_is_open:
            sys.stderr.write("\n")
        super().close()


@contextmanager
def shown(runtime: Verbosity) -> Iterator[None]:
    """Send our messages to standard error, if `runtime` asks for them."""
    already = any(isinstance(handler, _Console) for handler in log.handlers)
    if already or (runtime.quiet and not runtime.verbose):
        yield
        return
    console = _Console()
    level = log.level
    log.addHandler(console)
    log.setLevel(logging.DEBUG if runtime.verbose else logging.INFO)
    try:
        yield
    finally:
        log.setLevel(level)
        log.removeHandler(console)
        console.close()


@contextmanager
def stage(name: str, runtime: Verbosity) -> Iterator[None]:
    """Name the progress bars inside the block, and log its time."""
    name = f"{name} ({runtime.label})" if runtime.label else name
    outer = _STAGE.get()
    start = time.monotonic()
    _STAGE.set(name)
    try:
        with shown(runtime):
            yield
            log.debug("%s took %.1f s", name, time.monotonic() - start)
    finally:
        _STAGE.set(outer)


class Progress:
    """A progress bar for the current stage, logged at its start, at its end and at intervals."""

    def __init__(self, total: int, done: int = 0) -> None:
        self.total = total
        self.done = self._resumed_at = done
        self._started = time.monotonic()
        self._log()

    def advance(self, count: int = 1, note: str = "") -> None:
        """Count `count` more as done."""
        self.done += count
        if self.done >= self.total or time.monotonic() >= self._next_update:
            self._log(note)

    def _log(self, note: str = "") -> None:
        now = time.monotonic()
        interval = _SECONDS_ON_A_TERMINAL if sys.stderr.isatty() else _SECONDS_IN_A_LOG
        self._next_update = now + interval
        fraction = self.done / max(self.total, 1)
        bar = "#" * int(fraction * _BAR_WIDTH)
        text = f"{_STAGE.get()} {fraction:4.0%} |{bar:{_BAR_WIDTH}}| {self.done}/{self.total}"
        if self.done > self._resumed_at:
            pace = (now - self._started) / (self.done - self._resumed_at)
            minutes, seconds = divmod(round(pace * (self.total - self.done)), 60)
            text += f", {minutes:02d}:{seconds:02d} left"
        if note:
            text += f", {note}"
        log.info("%s", text, extra={"unfinished": self.done < self.total})
