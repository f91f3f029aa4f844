"""A scan as it would be if the head had kept still."""

from collections.abc import Iterable, Iterator

import numpy as np
import torch

from pydra_difusion.method.prepare.prepared import PreparedScan
from pydra_difusion.method.prepare.resampling import HoleFiller, align, unalign
from pydra_difusion.support.machine import Workers, release_free_memory
from pydra_difusion.support.scratch import Scratch, Section, scratch

_VOLUMES = 16  # that are converted from half precision at a time, so that they stay in the cache
_MAX_IN_HALF = 1000  # times the noise; up to there, float16 rounds a change far below the noise


class AlignedScan(PreparedScan):
    """A scan whose motion is known, which is `read` with the head in one place in all volumes.

    What aligning changes stays with `scan`, so that training and sampling move each volume once.
    """

    def __init__(self, scan: PreparedScan, workers: Workers) -> None:
        assert scan.motion is not None
        super().__init__(scan.stack, scan.noise)
        self._scan, self._motion, self._workers = scan, scan.motion[scan.stack.volumes], workers
        if scan.changes_by_aligning is None:
            scan.changes_by_aligning = _changes(scan, self._motion, workers)
        self._held = scan.changes_by_aligning

    def read(self, index: int) -> np.ndarray:
        values = super().read(index)
        changes = torch.from_numpy(self._held[:, index])
        for images, change in zip(
            torch.from_numpy(values).split(_VOLUMES), changes.split(_VOLUMES), strict=True
        ):
            images += change
        return values

    def moved_back(self, removed: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """What was `removed` from each slice in turn, moved to each volume's own place.

        It is kept where the changes were, so a slice cannot be read once it has been handed in.
        """
        self._scan.changes_by_aligning = None
        for index, images in enumerate(removed):
            _store(self._held, np.s_[:, index], images)
        release_free_memory()
        for _ in self._workers.map(self._unalign, range(len(self._motion))):
            pass
        release_free_memory()
        return (_load(self._held, np.s_[:, index]) for index in range(self.stack.shape[0]))

    def _unalign(self, position: int) -> None:
        residual = _load(self._held, position) * self.stack.valid
        _store(self._held, position, unalign(residual, self._motion[position]))


def _changes(scan: PreparedScan, motion: np.ndarray, workers: Workers) -> Scratch:
    """What aligning adds to each value, in units of the noise: half the size of a copy."""
    stack, fill = scan.stack, HoleFiller(scan.stack.valid)
    per_noise = stack.valid / scan.noise.magnitude_std
    brightest = np.max(stack.largest * per_noise, initial=0, where=stack.valid) / scan.levels.min()
    dtype = np.float16 if brightest < _MAX_IN_HALF else np.float32
    changes = scratch((len(motion), *stack.shape), dtype)

    def move(position: int) -> None:
        image = fill(stack.data[stack.volumes[position]])
        change = align(image, motion[position])
        change -= image
        change *= per_noise / scan.levels[position]
        _store(changes, position, change)

    for _ in workers.map(move, range(len(motion))):
        pass
    release_free_memory()
    return changes


# Torch converts half precision many times as fast as NumPy does.
def _load(held: Scratch, section: Section) -> np.ndarray:
    return torch.from_numpy(held[section]).to(torch.float32, copy=True).numpy()


def _store(held: Scratch, section: Section, values: np.ndarray) -> None:
    if held.dtype == np.float16:
        most = torch.finfo(torch.float16).max
        values = torch.from_numpy(values).half().clamp_(-most, most).numpy()
    held[section] = values
