"""Which voxels of a series a page holds, when it has no room for them all."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import ndimage

_OVERHEAD = 400  # what describing a piece costs, in values
_COLOUR_SHARE, _COARSE_SHARE, _SLICE_SHARE = 0.3, 0.4, 0.15
_MARGIN = 2  # voxels around the head

Box = tuple[slice, ...]


class Piece(NamedTuple):
    """A box of one volume, with the same stride along each axis."""

    volume: int
    box: Box


class Plan(NamedTuple):
    """What is held of colour FA and of the volumes. Where pieces overlap, the later is finer."""

    held: np.ndarray  # the voxels that any piece keeps: one run in each row along the first axis
    colour: Piece
    pieces: list[Piece]

    def take(self, piece: Piece, volume: np.ndarray) -> np.ndarray:
        """The values that a piece keeps of an (x, y, z) array, first axis fastest."""
        return volume[piece.box].T[self.held[piece.box].T]

    @property
    def values(self) -> int:
        """How many values that is for each arm."""
        return sum(_cost(self.held, piece.box) for piece in (*[self.colour] * 3, *self.pieces))


def plan_pieces(
    head: np.ndarray, slice_axis: int, priority: np.ndarray, typical: list[int], room: float
) -> Plan:
    """At most `room` values of a series whose (volume, slice) `priority` says where to look.

    First the air is left out. If that is not enough, every volume is thinned, and full resolution
    is kept for the slices of top priority, the worst volume, the `typical` ones and the next worst.
    """
    count, whole = len(priority), every(1)
    for held in (np.ones_like(head), _around(head)):
        if (count + 3) * _cost(held, whole) <= room:
            return Plan(held, Piece(0, whole), [Piece(volume, whole) for volume in range(count)])

    colour = _thinned(held, _COLOUR_SHARE * room / 3)
    coarse = _thinned(held, _COARSE_SHARE * room / count)
    spare = room - 3 * _cost(held, colour) - count * _cost(held, coarse)
    by_priority = np.argsort(-priority.max(1), kind="stable").tolist()
    wanted = list(dict.fromkeys([by_priority[0], *typical, *by_priority]))
    extra = max(_cost(held, whole) - _cost(held, coarse), 1)
    full = wanted[: max(int((spare - _SLICE_SHARE * room) // extra), 0)]
    pieces = [Piece(volume, whole if volume in full else coarse) for volume in range(count)]
    spare -= len(full) * extra
    for cell in np.argsort(-priority, None, "stable").tolist():
        volume, index = divmod(cell, priority.shape[1])
        plane = (*whole[:slice_axis], slice(index, index + 1, 1), *whole[slice_axis + 1 :])
        if volume not in full:
            if (spare := spare - _cost(held, plane)) < 0:
                break
            pieces.append(Piece(volume, plane))
    return Plan(held, Piece(0, colour), pieces)


def every(stride: int) -> Box:
    """Every nth voxel along each axis. Nothing is averaged, so noise keeps its size."""
    return (slice(0, None, stride),) * 3


def _cost(held: np.ndarray, box: Box) -> int:
    return int(np.count_nonzero(held[box])) + _OVERHEAD


def _around(head: np.ndarray) -> np.ndarray:
    grown = ndimage.maximum_filter(head, 2 * _MARGIN + 1)
    after_first = np.logical_or.accumulate(grown)
    return np.asfortranarray(after_first & np.logical_or.accumulate(grown[::-1])[::-1])


def _thinned(held: np.ndarray, room: float) -> Box:
    boxes = map(every, itertools.count(1))
    return next(box for box in boxes if _cost(held, box) <= max(room, _OVERHEAD + 1))
