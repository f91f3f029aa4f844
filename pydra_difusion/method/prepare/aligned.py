"""A scan as it would be if the head had kept still."""

from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np
import torch
from scipy import ndimage

from pydra_difusion.method.prepare.prepared import PreparedScan
from pydra_difusion.method.prepare.resampling import (
    Box,
    HoleFiller,
    align,
    bounding_box,
    motion_in,
    reach,
    unalign,
    with_room_to_move,
)
from pydra_difusion.method.prepare.stack import evenly_spaced
from pydra_difusion.support.machine import Workers, release_free_memory
from pydra_difusion.support.scratch import Scratch, Section, scratch

_VOLUMES = 16  # that are converted from half precision at a time, so that they stay in the cache
_TRIED, _ROOM = 6, 3  # volumes in which `coherence` is measured, and voxels around them
_MAX_IN_HALF = 1000  # times the noise; up to there, float16 rounds a change far below the noise


class AlignedScan(PreparedScan):
    """A scan whose motion is known, which is `read` with the head in one place in all volumes.

    Only a box around the head is moved. What that changes is stored as the `alignment_cache` of
    `scan`, so that training and sampling move each volume once.
    """

    def __init__(self, scan: PreparedScan, workers: Workers) -> None:
        assert scan.motion is not None
        super().__init__(scan.stack, scan.noise)
        stack = scan.stack
        self._scan = scan
        self._workers = workers
        self._head = bounding_box(stack.bright | stack.tissue)
        self._motion = scan.motion[stack.volumes]
        if scan.alignment_cache is None:
            scan.alignment_cache = self._changes()
        self._held = scan.alignment_cache

    def read(self, index: int) -> np.ndarray:
        values = super().read(index)
        changes = torch.from_numpy(self._held[:, index])
        for images, change in zip(
            torch.from_numpy(values).split(_VOLUMES), changes.split(_VOLUMES), strict=True
        ):
            images += change
        return values

    def unalign_residuals(self, removed: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """Move what was `removed` from each slice in turn to each volume's own place.

        This overwrites the `alignment_cache`, so a slice cannot be read once it has been handed in.
        """
        self._scan.alignment_cache = None
        for index, images in enumerate(removed):
            _store(self._held, np.s_[:, index], images)
        release_free_memory()
        self._workers.run(self._unalign, range(len(self._motion)))
        release_free_memory()
        return (_load(self._held, np.s_[:, index]) for index in range(self.stack.shape[0]))

    @cached_property
    def output_mask(self) -> np.ndarray:
        """Those of the scan, and all to which the head's motion can take one."""
        farthest = max(reach(motion, self.stack.shape).max() for motion in self._motion)
        return ndimage.maximum_filter(self._scan.output_mask, 2 * round(farthest) + 1)

    @cached_property
    def coherence(self) -> float:
        """The correlation of fine detail with itself, once it has moved with the head and back.

        A scanner samples the moved head anew, which no interpolation on the scan's own grid undoes
        exactly. An odd grid with room around it stands for the head.
        """

        def of_volume(position: int) -> float:
            box, motion = self._moving_part(position)
            head = self.stack.tissue[box]
            detail = np.random.default_rng(position).standard_normal(head.shape, np.float32) * head
            padded = np.pad(detail, [(_ROOM, _ROOM + 1 - size % 2) for size in head.shape])
            measured = unalign(padded, motion)[*(slice(_ROOM, _ROOM + n) for n in head.shape)]
            return float(np.corrcoef(align(measured.copy(), motion).ravel(), detail.ravel())[0, 1])

        tried = evenly_spaced(np.arange(len(self._motion)), _TRIED)
        return float(np.mean(list(self._workers.map(of_volume, tried.tolist()))))

    def move_back(self, volume: np.ndarray, position: int) -> None:
        """Move the noise of one aligned `volume`, in place, to where the head was."""
        box, motion = self._moving_part(position)
        volume[box] = unalign(volume[box], motion)

    def _moving_part(self, position: int) -> tuple[Box, np.ndarray]:
        """The box that holds the head in one volume, and its motion."""
        motion = self._motion[position]
        shape = self.stack.shape
        box = with_room_to_move(self._head, motion, shape)
        return box, motion_in(box, motion, shape)

    def _unalign(self, position: int) -> None:
        residual = _load(self._held, position)
        residual *= self.stack.valid
        self.move_back(residual, position)
        _store(self._held, position, residual)

    def _changes(self) -> Scratch:
        """What aligning adds to each value, in units of the noise: half the size of a copy."""
        stack = self.stack
        fill = HoleFiller(self.stack.valid)
        per_noise = stack.valid / self.noise.magnitude_std
        brightest = np.max(stack.largest * per_noise, initial=0, where=stack.valid)
        dtype = np.float16 if brightest / self.levels.min() < _MAX_IN_HALF else np.float32
        changes = scratch((len(self._motion), *stack.shape), dtype)

        def move(position: int) -> None:
            box, motion = self._moving_part(position)
            image = fill(stack.data[stack.volumes[position]], box)
            aligned = align(image, motion)
            aligned -= image
            aligned /= self.levels[position]
            change = np.zeros(stack.shape, np.float32)
            np.multiply(aligned, per_noise[box], out=change[box])
            _store(changes, position, change)

        self._workers.run(move, range(len(self._motion)))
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
