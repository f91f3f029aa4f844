"""`matched`'s estimates as whole slices in units of the noise, which is how they are probed."""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from pydra_difusion.method.denoiser import DenoisedVolume
from pydra_difusion.method.denoisers.matched.sampling import MatchedSampler
from pydra_difusion.method.prepare.prepared import PreparedScan
from pydra_difusion.method.trust.probe import Estimate, Made
from pydra_difusion.support.machine import Workers
from pydra_difusion.support.messages import Progress


class MatchedEstimates:
    """A `Sampler`. With `shards`, only the probes are computed here."""

    workers = Workers()
    strength = 1.0  # its own chain stops where csnr says

    def __init__(
        self, scan: PreparedScan, sampler: MatchedSampler, shards: Iterable[DenoisedVolume] | None
    ) -> None:
        self.scan, self._sampler = scan, sampler
        self._rows = np.searchsorted(scan.stack.volumes, sampler.partners.volumes)
        self._wanted = np.arange(len(self._rows))
        self._done = sorted(shards or (), key=lambda volume: volume.place)

    def estimates(self, then: Callable[[Estimate], Made]) -> Iterator[Made]:
        """What is `then` made of each slice in turn."""
        progress = Progress(self.scan.stack.shape[0])
        for place in range(self.scan.stack.shape[0]):
            if self._done:
                values = np.stack([volume.values[place] for volume in self._done])
                stops = np.array([volume.stopping_steps[place] for volume in self._done])
            else:
                values, stops = self._sampler.denoise(place, self._wanted)
            y = self.scan.read(place)
            yield then(Estimate(place, y, self._among(y, place, values), int(np.median(stops))))
            progress.advance()

    def rerun(
        self,
        place: int,
        change: np.ndarray | None = None,
        around: np.ndarray | None = None,
        air: bool = True,
    ) -> np.ndarray:
        """The estimate of a slice with `change` added. It reads no slice `around` it."""
        y = self.scan.read(place)
        change = np.zeros_like(y) if change is None else change
        stored = (change * self.scan.unit(place))[self._rows]
        return self._among(y + change, place, self._sampler.denoise(place, self._wanted, stored)[0])

    def _among(self, y: np.ndarray, place: int, values: np.ndarray) -> np.ndarray:
        """`y`, with the denoised `values` in the place of the volumes that have a partner."""
        out = y.copy()
        out[self._rows] = values / self.scan.unit(place)[self._rows]
        return out
