"""Random training crops, and the places that training leaves out."""

from collections.abc import Sequence

import numpy as np

#: A scan, one of its slices, and the rows and columns of a crop.
Place = tuple[int, int, tuple[slice, ...]]

# Not tuned: enough voxels to judge training by, and few enough not to be missed in it.
_BLOCK, _MAX_BLOCKS, _MAX_HELD_OUT = 8, 96, 0.08


class Crops:
    """Draws places from the (slice, row, column) `tissues` of one or more scans.

    If `uniform`, it draws from all of each scan, empty slices too.
    """

    def __init__(self, tissues: Sequence[np.ndarray], size: int, uniform: bool = False) -> None:
        self.shapes = [tissue.shape for tissue in tissues]
        self.sites = [np.flatnonzero(tissue | uniform).astype(np.int32) for tissue in tissues]
        self.size = [min(size, *(shape[axis] for shape in self.shapes)) for axis in (1, 2)]

    def draw(self, rng: np.random.Generator) -> Place:
        """A crop about a random voxel."""
        scan = int(rng.integers(len(self.sites)))
        index, *centre = np.unravel_index(rng.choice(self.sites[scan]), self.shapes[scan])
        return scan, int(index), _window(centre, self.size, self.shapes[scan][1:])


def hold_out(
    tissues: Sequence[np.ndarray], rng: np.random.Generator
) -> tuple[list[Place], list[np.ndarray]]:
    """Crops about small random blocks of tissue, and each scan's mask of those blocks.

    They are blocks, since neighbouring voxels share noise. A very small scan has none to spare.
    """
    crops = Crops(tissues, 2 * _BLOCK)
    count = min(int(_MAX_HELD_OUT * sum(map(len, crops.sites)) / _BLOCK**2), _MAX_BLOCKS)
    places, masks = [crops.draw(rng) for _ in range(count)], [np.zeros_like(t) for t in tissues]
    for scan, index, window in places:
        centre = [(side.start + side.stop) // 2 for side in window]
        block = _window(centre, [min(size, _BLOCK) for size in crops.size], masks[scan].shape[1:])
        masks[scan][index][block] = True
    return places, masks


def _window(
    centre: Sequence[int | np.integer], size: Sequence[int], shape: Sequence[int]
) -> tuple[slice, ...]:
    window = []
    for middle, length, side in zip(centre, size, shape, strict=True):
        start = min(max(int(middle) - length // 2, 0), side - length)
        window.append(slice(start, start + length))
    return tuple(window)
