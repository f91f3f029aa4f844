"""Parts of slices: training crops, the places left out of it, tiles, and the tissue's window."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from pydra_difusion.method.prepare.resampling import bounding_box

#: Some rows and columns of a slice. An empty one stands for all.
Window = tuple[slice, ...]
#: A scan, one of its slices, and the rows and columns of a crop.
Crop = tuple[int, int, Window]

# Not tuned: enough voxels to judge training by, and few enough not to be missed in it.
_BLOCK = 8
_MAX_BLOCKS = 96
_MAX_HELD_OUT = 0.08
_TILE, _MAX_TILES = 28, 80  # twice as many gained 0.01 dB
OVERLAP = 2  # voxels at each edge of a tile, which belong to its neighbours
_MARGIN = 4  # voxels, beyond which a network hardly looks
_WINDOW_STEP = 4  # voxels; torch plans its convolutions anew for each size
_AIR_WEIGHT = 0.03  # of a voxel, where a tile is drawn by the square of its weight


class Crops:
    """Draws places from the (slice, row, column) `tissues` of one or more scans.

    If `uniform`, it draws from all of each scan, empty slices too.
    """

    def __init__(self, tissues: Sequence[np.ndarray], size: int, uniform: bool = False) -> None:
        self.shapes = [tissue.shape for tissue in tissues]
        self.sites = [np.flatnonzero(tissue | uniform).astype(np.int32) for tissue in tissues]
        self.size = [min(size, *(shape[axis] for shape in self.shapes)) for axis in (1, 2)]

    def draw(self, rng: np.random.Generator) -> Crop:
        """A crop about a random voxel."""
        scan = int(rng.integers(len(self.sites)))
        index, *centre = np.unravel_index(rng.choice(self.sites[scan]), self.shapes[scan])
        return scan, int(index), _window(centre, self.size, self.shapes[scan][1:])


def held_out_blocks(voxels: int) -> int:
    """How many blocks training can spare of so many `voxels` of tissue."""
    return min(int(_MAX_HELD_OUT * voxels / _BLOCK**2), _MAX_BLOCKS)


def hold_out(
    tissues: Sequence[np.ndarray], rng: np.random.Generator
) -> tuple[list[Crop], list[np.ndarray]]:
    """Crops about small random blocks of tissue, and each scan's mask of those blocks.

    They are blocks, since neighbouring voxels share noise. A very small scan has none to spare.
    """
    crops = Crops(tissues, 2 * _BLOCK)
    count = held_out_blocks(sum(map(len, crops.sites)))
    places = [crops.draw(rng) for _ in range(count)]
    masks = [np.zeros_like(t) for t in tissues]
    for scan, index, window in places:
        centre = [(side.start + side.stop) // 2 for side in window]
        block = _window(centre, [min(size, _BLOCK) for size in crops.size], masks[scan].shape[1:])
        masks[scan][index][block] = True
    return places, masks


def tiles(
    tissues: Sequence[np.ndarray], valids: Sequence[np.ndarray], rng: np.random.Generator
) -> list[Crop]:
    """Random places of a grid whose tiles share only their edges: most in tissue, some in air."""
    size = [min(_TILE, *(tissue.shape[axis] for tissue in tissues)) for axis in (1, 2)]
    places: list[Crop] = []
    weights = []
    for scan, (tissue, valid) in enumerate(zip(tissues, valids, strict=True)):
        for window in itertools.product(*map(_spans, size, tissue.shape[1:])):
            places += [(scan, index, window) for index in range(len(tissue))]
            weights += [((tissue[:, *window] + _AIR_WEIGHT) * valid[:, *window]).sum((1, 2))]
    weight = np.concatenate(weights) ** 2
    if not (count := min(_MAX_TILES, int(np.count_nonzero(weight)))):
        return []
    return [places[n] for n in rng.choice(len(places), count, False, weight / weight.sum())]


def window_around(mask: np.ndarray) -> Window:
    """The rows and columns that hold a (slice, row, column) `mask`, with a margin."""
    spans = []
    for side in bounding_box(mask)[1:] if mask.any() else (slice(0, 0),) * 2:
        first = max(side.start - _MARGIN, 0) // 2 * 2  # so that a U-Net halves it as the whole
        steps = math.ceil((side.stop + _MARGIN - first) / _WINDOW_STEP)
        spans.append(slice(first, first + steps * _WINDOW_STEP))
    return tuple(spans)


def _spans(size: int, side: int) -> list[slice]:
    stride = max(size - 2 * OVERLAP, 1)
    starts = range((side - size) % stride // 2, side - size + 1, stride)
    return [slice(start, start + size) for start in starts]


def _window(
    centre: Sequence[int | np.integer], size: Sequence[int], shape: Sequence[int]
) -> tuple[slice, ...]:
    window = []
    for middle, length, side in zip(centre, size, shape, strict=True):
        start = min(max(int(middle) - length // 2, 0), side - length)
        window.append(slice(start, start + length))
    return tuple(window)


def neighbours(index: int, slices: int) -> tuple[int, int]:
    """The slices below and above. At an end, the only neighbour serves twice."""
    below = index - 1
    above = index + 1
    return below if below >= 0 else above % slices, above if above < slices else max(below, 0)
