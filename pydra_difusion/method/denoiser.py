"""The interface of all denoisers: can it take this scan, fit, and then be probed or applied."""

from __future__ import annotations

import importlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, NamedTuple

import attrs
import numpy as np

from pydra_difusion.support.archive import Arrays
from pydra_difusion.support.machine import limited_threads

if TYPE_CHECKING:
    from pydra_difusion.method.entry import Entry
    from pydra_difusion.method.model import Model
    from pydra_difusion.method.prepare.prepared import PreparedScan
    from pydra_difusion.method.training.checkpoint import Checkpoints
    from pydra_difusion.method.trust.detail import DetailKept
    from pydra_difusion.method.trust.harm import Findings
    from pydra_difusion.method.trust.probe import Independence, Sampler
    from pydra_difusion.scan.gradients import Gradients
    from pydra_difusion.settings import ResolvedSettings, Runtime, Settings

#: Gives a scan when called, so that many scans need not be in memory together.
Loader = Callable[[], "PreparedScan"]


@attrs.frozen(eq=False)
class Fit:
    """What training gave. `extras` are the arrays, besides weights, that sampling needs."""

    settings: ResolvedSettings
    weights: Arrays = attrs.field(factory=dict)
    losses: np.ndarray = attrs.field(factory=lambda: np.zeros(0, np.float32))
    extras: Arrays = attrs.field(factory=dict)
    start_sha256: str | None = None
    kept_step: int | None = None


@attrs.frozen(eq=False)
class Applied:
    """What a denoiser has to tell about one scan."""

    stopping_steps: np.ndarray | None = None  # of each slice; where volumes differ, the median
    notes: tuple[str, ...] = ()  # whole sentences, for the sidecar and the report
    detail: DetailKept | None = None
    findings: Findings | None = None  # None if the noise could not be measured
    independence: Independence | None = None
    worth: dict[str, float] | None = None  # in averaged scans, for each map of white matter


class DenoisedVolume(NamedTuple):
    """One volume's place in the series, its (slice, row, column) values and stopping steps."""

    place: int
    values: np.ndarray
    stopping_steps: np.ndarray  # empty if its denoiser has no chain


class Denoiser(ABC):
    """A way to denoise. Its `Entry` says what is known of it without loading it."""

    def skip_reason(self, scan: PreparedScan) -> str | None:
        """Why it cannot take this scan, if it cannot."""
        return None

    def notes(self, scan: PreparedScan) -> tuple[str, ...]:
        """What it has to tell of its treatment of this scan."""
        return ()

    @abstractmethod
    def fit(
        self,
        scans: Sequence[Loader],
        settings: Settings,
        runtime: Runtime,
        checkpoints: Checkpoints | None,
    ) -> Fit:
        """Learn from scans of one protocol."""


def load_denoiser(entry: Entry) -> Denoiser:
    """Import the denoiser of a registry's `entry`."""
    module, _, name = entry.implementation.partition(":")
    return getattr(importlib.import_module(module), name)()


class ProbedDenoiser(Denoiser):
    """One whose frozen model is probed on the scan, which then decides how much it removes."""

    @abstractmethod
    def sampler(
        self,
        scan: PreparedScan,
        model: Model,
        settings: ResolvedSettings,
        runtime: Runtime,
        shards: Iterable[DenoisedVolume] | None = None,
    ) -> AbstractContextManager[Sampler]:
        """The model, ready to run on `scan`. `shards` are its estimates, if jobs made them."""


class DirectDenoiser(Denoiser):
    """One whose result is taken as it comes."""

    @abstractmethod
    def apply(
        self, scan: PreparedScan, model: Model, settings: ResolvedSettings, runtime: Runtime
    ) -> Applied:
        """Denoise `scan` in place."""


class ShardableDenoiser(DirectDenoiser):
    """One that takes a volume at a time, so that several jobs can each take a shard of them."""

    @abstractmethod
    def sample_volumes(
        self,
        scan: PreparedScan,
        model: Model,
        settings: ResolvedSettings,
        runtime: Runtime,
        shard: slice,
    ) -> Iterator[DenoisedVolume]:
        """This `shard` of the volumes that it denoises. Each may be written as it comes."""

    def apply(
        self,
        scan: PreparedScan,
        model: Model,
        settings: ResolvedSettings,
        runtime: Runtime,
        shards: Iterable[DenoisedVolume] | None = None,
    ) -> Applied:
        """Denoise `scan` in place, from the volumes of all `shards` if they were sampled."""
        if shards is None:
            shards = self.sample_volumes(scan, model, settings, runtime, slice(None))
        return self.told(scan, settings, _write(scan, shards))

    def told(
        self, scan: PreparedScan, settings: ResolvedSettings, stopping_steps: np.ndarray
    ) -> Applied:
        """The account of a run with these (volume, slice) `stopping_steps`."""
        return Applied(_median(stopping_steps), notes=self.notes(scan))


class ClassicalDenoiser(DirectDenoiser):
    """One that learns nothing that it could keep, and works on the series as it was stored."""

    @abstractmethod
    def denoise(
        self,
        data: np.ndarray,
        table: Gradients | None,
        threads: int = 1,
        focus: np.ndarray | None = None,
    ) -> np.ndarray:
        """Finite (x, y, slice, volume) `data`, denoised. Only `focus`'s voxels need be right."""

    def fit(
        self,
        scans: Sequence[Loader],
        settings: Settings,
        runtime: Runtime,
        checkpoints: Checkpoints | None,
    ) -> Fit:
        return Fit(settings.resolved())

    def apply(
        self, scan: PreparedScan, model: Model, settings: ResolvedSettings, runtime: Runtime
    ) -> Applied:
        stack, table = scan.stack, scan.stack.scan.gradients
        slices = range(stack.shape[0])
        data = np.stack([stack.read(index) for index in slices], 1).T
        with limited_threads(runtime.threads) as threads:
            out = self.denoise(data, table and table.select(stack.volumes), threads).T
        for index in slices:
            stack.write(index, out[:, index])
        return Applied()


def _write(scan: PreparedScan, volumes: Iterable[DenoisedVolume]) -> np.ndarray:
    stopping_steps = []
    for volume in volumes:
        for index, plane in enumerate(volume.values):
            scan.stack.write(index, plane[None], np.array([volume.place]))
        stopping_steps.append(volume.stopping_steps)
    return np.array(stopping_steps)


def _median(stopping_steps: np.ndarray) -> np.ndarray | None:
    return np.median(stopping_steps, axis=0).astype(int) if stopping_steps.size else None
