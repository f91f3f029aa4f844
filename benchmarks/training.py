"""Training that is watched, or stopped, between its steps."""

import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from unittest import mock

import numpy as np
from torch import Tensor

from pydra_difusion import Runtime, Settings
from pydra_difusion.method.model import Model
from pydra_difusion.method.pipeline import train_model
from pydra_difusion.method.prepare.prepared import PreparedScan, prepare_scan
from pydra_difusion.method.training import loop
from pydra_difusion.method.training.checkpoint import Checkpoints
from pydra_difusion.scan.gradients import Gradients
from pydra_difusion.scan.series import scan_from_arrays


class _Stopped(BaseException):
    """SIGTERM, raised once training has saved itself."""


def prepared(
    data: np.ndarray, table: Gradients, settings: Settings, runtime: Runtime
) -> PreparedScan:
    """An (x, y, z, volume) series, with its noise and its motion measured."""
    scan = scan_from_arrays(data, table.bvals, table.bvecs, None, 2, settings.b0_threshold)
    return prepare_scan(scan, runtime)


def train_on(
    data: np.ndarray,
    table: Gradients,
    settings: Settings,
    runtime: Runtime,
    checkpoints: Checkpoints | None = None,
) -> Model:
    """A model of an (x, y, z, volume) series."""
    scan = prepared(data, table, settings, runtime)
    return train_model([lambda: scan], settings, runtime, checkpoints)


@contextmanager
def after_each_step(watch: Callable[[int], object]) -> Iterator[None]:
    """Tell `watch` how many steps have been taken, those before a checkpoint included."""
    take_step = loop.take_step

    def watched(loss: loop.Loss, optimiser: loop.Optimiser, seed: int, step: int) -> Tensor:
        batch_loss = take_step(loss, optimiser, seed, step)
        watch(step + 1)
        return batch_loss

    with mock.patch.object(loop, "take_step", watched):
        yield


@contextmanager
def stopped_when(is_enough: Callable[[int], bool]) -> Iterator[None]:
    """Leave the block after so many steps, with a checkpoint, as a job does at its time limit."""
    asked = []

    def watch(steps: int) -> None:
        if is_enough(steps):
            asked.append(steps)
            signal.raise_signal(signal.SIGTERM)

    def stop(number: int, _: object) -> None:
        raise _Stopped if asked else SystemExit(128 + number)

    before = signal.signal(signal.SIGTERM, stop)
    try:
        with suppress(_Stopped), after_each_step(watch):
            yield
    finally:
        signal.signal(signal.SIGTERM, before)
