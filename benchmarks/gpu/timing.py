"""The time that a GPU takes: for the default as a whole process, and for the paper's training."""

import math
import re
import subprocess
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from benchmarks.gpu.checks import CheckError, Finding, Findings
from benchmarks.running import write_scan
from benchmarks.training import after_each_step, train_on
from pydra_difusion import Runtime, Settings
from pydra_difusion.evaluation.phantom import make_phantom
from pydra_difusion.scan.gradients import Gradients
from pydra_difusion.support.machine import thread_budget, working


class Size(NamedTuple):
    """A scan's grid and protocol. Its phantom is made `zoom` times as coarse, to save time."""

    shape: tuple[int, int, int]
    shells: Mapping[float, int]
    b0s: int
    zoom: int


SIZES = {
    "trio_retest": Size((102, 102, 60), {1000: 20}, 1, zoom=1),
    "HARDI": Size((81, 106, 76), {2000: 150}, 10, zoom=2),
    "HCP": Size((145, 174, 145), {1000: 90, 2000: 90, 3000: 90}, 18, zoom=3),
}


def series_of(size: Size) -> tuple[np.ndarray, Gradients]:
    """A noisy (x, y, z, volume) series of this size, and its gradients."""
    grid = tuple(math.ceil(side / size.zoom) for side in size.shape)
    coarse = make_phantom(size.shells, size.b0s, 20, grid)
    nearest = np.ix_(*(np.arange(side) // size.zoom for side in size.shape))
    series = np.empty((*size.shape, coarse.clean.shape[3]), np.float32, order="F")

    def measure(volume: int) -> None:
        noise = np.random.default_rng(volume).standard_normal((2, *size.shape), np.float32)
        real, imaginary = coarse.sigma * noise
        series[..., volume] = np.hypot(coarse.clean[..., volume][nearest] + real, imaginary)

    with working(thread_budget()) as workers:
        list(workers.map(measure, range(series.shape[3])))
    return series, coarse.gradients


def time_default(size: Size, difusion: Sequence[str], folder: Path) -> Findings:
    """The whole of the command `difusion`, and each stage as ``--verbose`` tells it."""
    dwi, out = write_scan(folder / "timed.nii", *series_of(size)), folder / "timed_out.nii"
    words = ["denoise", dwi, out, "--device", "cuda", "--force", "--verbose"]
    start = time.perf_counter()
    answer = subprocess.run([*difusion, *words], capture_output=True, text=True)
    seconds = time.perf_counter() - start
    if answer.returncode:
        raise CheckError(f"exit status {answer.returncode}: {answer.stderr.strip()[-300:]}")
    yield Finding("whole", seconds, " s")
    for stage, taken in re.findall(r"(?m)^(.*) took (.*) s$", answer.stderr):
        yield Finding(stage.split()[-1].lower(), float(taken), " s")


def time_published_step(size: Size, settings: Settings) -> Findings:
    """The mean over the second half of the steps, by when the card has planned its convolutions."""
    steps, times = settings.resolved().steps, []

    def note(taken: int) -> None:
        if taken in (steps // 2, steps):
            torch.cuda.synchronize()
            times.append(time.perf_counter())

    with after_each_step(note):
        train_on(*series_of(size), settings, Runtime(device="cuda"))
    seconds = (times[1] - times[0]) / (steps - steps // 2)
    yield Finding("a step", 1000 * seconds, " ms")
    all_steps = Settings(preset="published").resolved().steps
    yield Finding(f"{all_steps:,} steps", all_steps * seconds / 60, " min")
