"""The one interface of all denoisers."""

from __future__ import annotations

import importlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, NamedTuple

import attrs
import numpy as np

from pydra_difusion.support.archive import Arrays

if TYPE_CHECKING:
    from pydra_difusion.method.entry import Entry
    from pydra_difusion.method.model import Model
    from pydra_difusion.method.prepare.prepared import PreparedScan
    from pydra_difusion.method.training.checkpoint import Checkpoints
    from pydra_difusion.method.trust.probe import Sampler
    from pydra_difusion.settings import ResolvedSettings, Runtime, Settings

#: Returns a scan when called, so that many scans need not be in memory together.
Loader = Callable[[], "PreparedScan"]
NO_CHAIN = np.zeros(0, int)  # the stopping steps of a denoiser that is no diffusion model


@attrs.frozen(eq=False)
class Fit:
    """The result of training. `extras` are the arrays, besides weights, that sampling needs."""

    settings: ResolvedSettings
    weights: Arrays = attrs.field(factory=dict)
    losses: np.ndarray = attrs.field(factory=lambda: np.zeros(0, np.float32))
    extras: Arrays = attrs.field(factory=dict)
    start_sha256: str | None = None
    kept_step: int | None = None


class DenoisedSlice(NamedTuple):
    """One slice of the volumes that a denoiser takes."""

    slice_index: int
    volumes: np.ndarray  # their indices in the series
    values: np.ndarray  # (volume, row, column), in scanner units
    stopping_steps: np.ndarray = NO_CHAIN  # of each volume


class Denoiser:
    """A way to denoise. Its `Entry` holds what is known of it without loading it.

    A denoiser whose result is taken as it comes implements `denoise_slices`. One that is calibrated
    to keep a share of detail implements `sampler`, through which the pipeline probes it.
    """

    def skip_reason(self, scan: PreparedScan) -> str | None:
        """Why it cannot take this scan, or None if it can."""
        return None

    def fit(
        self,
        scans: Sequence[Loader],
        settings: Settings,
        runtime: Runtime,
        checkpoints: Checkpoints | None,
    ) -> Fit:
        """Learn from scans of one protocol. By default there is nothing to learn."""
        return Fit(settings.resolved())

    def denoise_slices(
        self,
        scan: PreparedScan,
        model: Model,
        settings: ResolvedSettings,
        runtime: Runtime,
        slices: Sequence[int],
    ) -> Iterator[DenoisedSlice]:
        """Yield each of `slices`, denoised. The caller may write it into `scan` at once."""
        raise NotImplementedError

    def sampler(
        self,
        scan: PreparedScan,
        model: Model,
        settings: ResolvedSettings,
        runtime: Runtime,
        shards: Iterable[DenoisedSlice] | None = None,
    ) -> AbstractContextManager[Sampler]:
        """The frozen model, ready to run on `scan`. `shards` are estimates that jobs have made."""
        raise NotImplementedError

    def notes(
        self, scan: PreparedScan, settings: ResolvedSettings, stopping_steps: np.ndarray
    ) -> list[str]:
        """Warnings about a run that had these (slice, ...) `stopping_steps`."""
        return []


def load_denoiser(entry: Entry) -> Denoiser:
    """Import the denoiser of a registry's `entry`."""
    module, _, name = entry.implementation.partition(":")
    return getattr(importlib.import_module(module), name)()
