"""Warnings about the machine or the cluster, which cannot wait for a sidecar."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from pydra_difusion.support.messages import log

alerts = log.getChild("alerts")


@contextmanager
def alerts_to(tell: Callable[[str], None]) -> Iterator[None]:
    """Give `tell` each alert, once however often it is raised."""
    told: set[str] = set()

    class Handler(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            if (message := record.getMessage()) not in told:
                told.add(message)
                tell(message)

    alerts.addHandler(handler := Handler())
    try:
        yield
    finally:
        alerts.removeHandler(handler)
