"""A scan as it would be if the head had kept still."""

from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor

from pydra_difusion.method.parallel import Workers
from pydra_difusion.method.prepare.motion import HoleFiller, align, unalign
from pydra_difusion.method.prepare.prepared import PreparedScan

_MAX_IN_HALF = 1000  # times the noise; up to there, float16 rounds a change far below the noise


class AlignedScan(PreparedScan):
    """A scan whose motion is known, which is `read` with the head in one place in all volumes.

    A copy would double its memory. So this holds only what aligning changes, in units of the
    noise, and in half precision unless a volume is very bright.
    """

    def __init__(self, scan: PreparedScan, workers: Workers) -> None:
        assert scan.motion is not None
        super().__init__(scan.stack, scan.noise)
        self._motion, self._workers = scan.motion[scan.stack.volumes], workers
        change = partial(self._change, HoleFiller(scan.stack.valid))
        self._held = list(workers.map(change, range(len(self._motion))))

    def read(self, index: int) -> np.ndarray:
        return torch.from_numpy(super().read(index)).add_(self._held_in(index)).numpy()

    def moved_back(self, removed: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """What was `removed` from each slice in turn, moved to each volume's own place.

        It is kept where the changes were, so a slice cannot be read once it has been handed in.
        """
        for index, images in enumerate(removed):
            for held, image in zip(self._held, torch.from_numpy(images), strict=True):
                _store(held[index], image)
        for _ in self._workers.map(self._unalign, range(len(self._held))):
            pass
        return (self._held_in(index).numpy() for index in range(self.stack.shape[0]))

    def _change(self, fill: HoleFiller, position: int) -> Tensor:
        image = fill(self.stack.data[self.stack.volumes[position]])
        unit = self.noise.magnitude_std * self.levels[position]
        change = (align(image, self._motion[position]) - image) / unit * self.stack.valid
        dim = np.max(abs(image) / unit, initial=0, where=self.stack.valid) < _MAX_IN_HALF
        return torch.from_numpy(change).to(torch.float16 if dim else torch.float32)

    def _unalign(self, position: int) -> None:
        held = self._held[position]
        moved = unalign(held.float().numpy() * self.stack.valid, self._motion[position])
        _store(held, torch.from_numpy(moved))

    def _held_in(self, index: int) -> Tensor:
        return torch.stack([held[index] for held in self._held]).float()


def _store(target: Tensor, values: Tensor) -> None:
    most = torch.finfo(target.dtype).max
    target.copy_(values.clamp(-most, most))
