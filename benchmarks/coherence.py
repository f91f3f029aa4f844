"""Our FBC against DIPY's, on one bundle of 100,000 points."""

import time
from pathlib import Path

import numpy as np

from benchmarks.running import Rows
from pydra_difusion.evaluation import fbc
from pydra_difusion.support.machine import thread_budget


def against_dipy(folder: Path) -> Rows:
    """DIPY's time leaves out the building of its kernel table."""
    rng, along = np.random.default_rng(0), np.arange(100)[:, None] * 0.5
    lines = [
        along * (1, 0, 0) + rng.normal(0, 2, 3) + rng.normal(0, 0.03, (100, 3)).cumsum(0)
        for _ in range(1000)
    ]
    fbc.dipy_relative_fbc(lines[:2], 1)
    seconds = {}
    for name, work in (
        ("DIPY", lambda: fbc.dipy_relative_fbc(lines, 1, thread_budget())),
        ("ours", lambda: fbc.coherence(lines, 1, thread_budget())),
    ):
        start = time.perf_counter()
        work()
        seconds[name] = time.perf_counter() - start
    yield ["FBC", "Seconds", "Times as fast as DIPY's"]
    for name, taken in seconds.items():
        yield [name, f"{taken:.1f}", f"{seconds['DIPY'] / taken:.0f}"]
