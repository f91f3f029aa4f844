"""Denoisers that read all volumes of a slice to denoise any of them, and no other slice."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from pydra_difusion.method.denoiser import Applied, DenoisedVolume, ShardableDenoiser
from pydra_difusion.method.model import Model
from pydra_difusion.method.prepare.prepared import PreparedScan
from pydra_difusion.settings import ResolvedSettings, Runtime
from pydra_difusion.support.messages import Progress


class DenoisedSlice(NamedTuple):
    """Some volumes' places in the series, and their (volume, row, column) values in one slice."""

    places: np.ndarray
    values: np.ndarray
    stopping_steps: np.ndarray | None = None  # of each volume, if there is a chain


class SlicewiseDenoiser(ShardableDenoiser):
    """In one process it works in place. A shard is gathered whole before it is given out."""

    @abstractmethod
    def sample_slices(
        self,
        scan: PreparedScan,
        model: Model,
        settings: ResolvedSettings,
        runtime: Runtime,
        shard: slice,
    ) -> Iterator[DenoisedSlice]:
        """Each slice in turn, for this `shard` of the volumes; none if the shard is empty."""

    def apply(
        self,
        scan: PreparedScan,
        model: Model,
        settings: ResolvedSettings,
        runtime: Runtime,
        shards: Iterable[DenoisedVolume] | None = None,
    ) -> Applied:
        if shards is not None:
            return super().apply(scan, model, settings, runtime, shards)
        stops, progress = [], Progress(scan.stack.shape[0])
        for index, part in enumerate(
            self.sample_slices(scan, model, settings, runtime, slice(None))
        ):
            scan.stack.write(index, part.values, part.places)
            stops.append(part.stopping_steps)
            progress.advance()
        return self.told(scan, settings, _by_volume(stops, len(part.places)))

    def sample_volumes(
        self,
        scan: PreparedScan,
        model: Model,
        settings: ResolvedSettings,
        runtime: Runtime,
        shard: slice,
    ) -> Iterator[DenoisedVolume]:
        parts, progress = [], Progress(scan.stack.shape[0])
        for part in self.sample_slices(scan, model, settings, runtime, shard):
            parts.append(part)
            progress.advance()
        places = parts[0].places.tolist() if parts else []
        stops = _by_volume([part.stopping_steps for part in parts], len(places))
        for row, place in enumerate(places):
            yield DenoisedVolume(place, np.stack([part.values[row] for part in parts]), stops[row])


def _by_volume(stops: list[np.ndarray | None], volumes: int) -> np.ndarray:
    known = [steps for steps in stops if steps is not None]
    return np.stack(known, 1) if known else np.zeros((volumes, 0), int)
