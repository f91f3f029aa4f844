"""Random training crops."""

from collections.abc import Sequence

import numpy as np


class Crops:
    """Draws places from the (slice, row, column) `tissues` of one or more scans.

    If `uniform`, it draws from all of each scan, empty slices too.
    """

    def __init__(self, tissues: Sequence[np.ndarray], size: int, uniform: bool = False) -> None:
        self.shapes = [tissue.shape for tissue in tissues]
        self.sites = [np.flatnonzero(tissue | uniform).astype(np.int32) for tissue in tissues]
        self.size = [min(size, *(shape[axis] for shape in self.shapes)) for axis in (1, 2)]

    def draw(self, rng: np.random.Generator) -> tuple[int, int, tuple[slice, ...]]:
        """A scan, one of its slices, and the rows and columns of a crop."""
        scan = int(rng.integers(len(self.sites)))
        index, *centre = np.unravel_index(rng.choice(self.sites[scan]), self.shapes[scan])
        window = []
        for middle, size, side in zip(centre, self.size, self.shapes[scan][1:], strict=True):
            start = min(max(int(middle) - size // 2, 0), side - size)
            window.append(slice(start, start + size))
        return scan, int(index), tuple(window)
