"""The warnings that a command prints, quiet or not, and that a job sends to its driver."""

import logging
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

from pydra_difusion.support.messages import log

alerts = log.getChild("alerts")


def warn(source: object, messages: Iterable[str]) -> None:
    """Raise an alert for each of the `messages` about `source`."""
    for message in messages:
        alerts.warning("%s: %s", source, message)


@contextmanager
def alerts_to(callback: Callable[[str], None]) -> Iterator[None]:
    """Call `callback` with each alert, once however often it is raised."""
    seen: set[str] = set()

    class Handler(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            if (message := record.getMessage()) not in seen:
                seen.add(message)
                callback(message)

    alerts.addHandler(handler := Handler())
    try:
        yield
    finally:
        alerts.removeHandler(handler)
