"""Which slices of which volumes a page holds, when it has no room for them all.

A slice is held at its full resolution or not at all, so no picture ever stands in for another.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

_MARGIN = 2  # voxels around the head
_WORST_SLICES = 20
_MAX_SHARE_FOR_FAULTS = 0.6  # of the room


class Selection(NamedTuple):
    """What a page holds."""

    inside: np.ndarray  # (x, y, z): the voxels that a slice keeps
    slices: np.ndarray  # (volume, slice), with one more row for colour FA
    slice_axis: int

    def take(self, row: int, volume: np.ndarray) -> np.ndarray:
        """The values that are kept of an (x, y, z) array, first axis fastest."""
        along = [-1 if axis == self.slice_axis else 1 for axis in range(3)]
        return volume.T[(self.inside & self.slices[row].reshape(along)).T]


def select(
    head: np.ndarray,
    slice_axis: int,
    priority: np.ndarray,
    faults: Sequence[tuple[int, int]],
    typical: tuple[int, int],
    cost: np.ndarray,
    room: float,
) -> Selection:
    """As much as fits in `room`, if a voxel of each volume, and then of colour FA, has that `cost`.

    The air is left out first. `priority` is by (volume, slice), and `faults` and `typical` are
    such pairs. The slice of top priority is held whatever it costs.
    """
    held = np.zeros((len(cost), priority.shape[1]), bool)
    if head.size * cost.sum() <= room:
        return Selection(np.ones_like(head), ~held, slice_axis)
    inside = np.asfortranarray(_around(head))
    in_plane = tuple(axis for axis in range(3) if axis != slice_axis)
    costs = np.outer(cost, inside.sum(in_plane))
    held[np.unravel_index(priority.argmax(), priority.shape)] = True
    spent = costs[held].sum()
    for cells, share in _wishes(priority, faults, typical):
        if spent + (more := (costs[cells] * ~held[cells]).sum()) <= share * room:
            held[cells], spent = True, spent + more
    return Selection(inside, held, slice_axis)


def _wishes(
    priority: np.ndarray, faults: Sequence[tuple[int, int]], typical: tuple[int, int]
) -> Iterator[tuple[Any, float]]:
    """Indices of slices, the most wanted first, each with the share of the room it may fill."""
    ranked = [divmod(n, priority.shape[1]) for n in np.argsort(-priority, None, "stable").tolist()]
    (worst_volume, worst_slice), colour = ranked[0], len(priority)
    yield (colour, worst_slice), 1
    for cell in (*faults, *ranked[:_WORST_SLICES]):
        yield cell, _MAX_SHARE_FOR_FAULTS
    wholes = [worst_volume, np.s_[:, typical[1]], colour, 0, typical[0], np.s_[:, worst_slice]]
    volumes = dict.fromkeys(volume for volume, _ in (*faults, *ranked))
    for cells in (*wholes, *volumes, *ranked):
        yield cells, 1


def _around(head: np.ndarray) -> np.ndarray:
    grown = ndimage.maximum_filter(head, 2 * _MARGIN + 1)
    return np.logical_or.accumulate(grown) & np.logical_or.accumulate(grown[::-1])[::-1]
