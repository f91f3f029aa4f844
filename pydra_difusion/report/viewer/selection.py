"""Which slices of which volumes a page embeds, when they do not all fit its size budget.

A slice is embedded at its full resolution or not at all, so no picture stands in for another.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from pydra_difusion.report.views import Volumes

_MARGIN = 2  # voxels around the head
_WORST_SLICES = 20
_MAX_SHARE_FOR_FAULTS = 0.6  # of the budget


class Selection(NamedTuple):
    """The voxels and slices that a page embeds."""

    inside: np.ndarray  # (x, y, z): the voxels that a slice keeps
    slices: np.ndarray  # (volume, slice), with one more row for colour FA
    slice_axis: int

    def take(self, row: int, volume: np.ndarray) -> np.ndarray:
        """The embedded values of an (x, y, z) array, in Fortran order."""
        shape = [-1 if axis == self.slice_axis else 1 for axis in range(3)]
        return volume.T[(self.inside & self.slices[row].reshape(shape)).T]

    def volumes(self, series: Volumes) -> Iterator[np.ndarray]:
        """Yield the embedded values of each volume of a series."""
        return itertools.starmap(self.take, enumerate(series.as_stored()))


def select(
    head: np.ndarray,
    slice_axis: int,
    priority: np.ndarray,
    faults: Sequence[tuple[int, int]],
    typical: tuple[int, int],
    cost: np.ndarray,
    budget: float,
) -> Selection:
    """Fill the `budget` greedily, given the `cost` of a voxel of each volume and of colour FA.

    The air is left out first. `priority` is (volume, slice), and `faults` and `typical` are such
    pairs of indices. The slice of top priority is embedded whatever it costs.
    """
    chosen = np.zeros((len(cost), priority.shape[1]), bool)
    if head.size * cost.sum() <= budget:
        return Selection(np.ones_like(head), ~chosen, slice_axis)
    inside = np.asfortranarray(_dilate_and_fill(head))
    costs = np.outer(cost, np.moveaxis(inside, slice_axis, 0).sum((1, 2)))
    chosen.flat[priority.argmax()] = True
    spent = costs[chosen].sum()
    for cells, share in _candidates(priority, faults, typical):
        extra = (costs[cells] * ~chosen[cells]).sum()
        if spent + extra <= share * budget:
            chosen[cells] = True
            spent += extra
    return Selection(inside, chosen, slice_axis)


def _candidates(
    priority: np.ndarray, faults: Sequence[tuple[int, int]], typical: tuple[int, int]
) -> Iterator[tuple[Any, float]]:
    """Yield indices of slices, the most wanted first, with the share of the budget they may use."""
    ranked = [divmod(n, priority.shape[1]) for n in np.argsort(-priority, None, "stable").tolist()]
    worst_volume, worst_slice = ranked[0]
    colour = len(priority)
    for cell in (typical, (colour, worst_slice), (colour, typical[1])):
        yield cell, 1
    for cell in (*faults, *ranked[:_WORST_SLICES]):
        yield cell, _MAX_SHARE_FOR_FAULTS
    lines = [worst_volume, np.s_[:, typical[1]], colour, 0, typical[0], np.s_[:, worst_slice]]
    volumes = dict.fromkeys(volume for volume, _ in (*faults, *ranked))
    for cells in (*lines, *volumes, *ranked):
        yield cells, 1


def _dilate_and_fill(head: np.ndarray) -> np.ndarray:
    grown = ndimage.maximum_filter(head, 2 * _MARGIN + 1)
    return np.logical_or.accumulate(grown) & np.logical_or.accumulate(grown[::-1])[::-1]
