"""Reading the noise of one pair of slices in small windows.

In each window, the eigenvectors over volumes that hold least signal are learnt from four other
slices and then read off the pair. Those have other noise, so choosing the weakest eigenvectors
does not bias the reading, whatever the noise's colour and however few the volumes. Much of what
anatomy remains is alike in the two slices, and cancels in their difference.
"""

from typing import NamedTuple

import attrs
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pydra_difusion.method.noise.floor import gaussian_sigma
from pydra_difusion.method.noise.model import REACH
from pydra_difusion.method.prepare.stack import Stack

WINDOW, STRIDE = 6, 4  # voxels
PADDED = WINDOW + REACH  # so that a window's autocorrelation does not wrap round
FINE_VALUES = (WINDOW - 1) ** 2 / 1.5**2  # independent ones in its finest detail; cells overlap
MOST_VOLUMES = 32  # in one window
_MANY_VOLUMES = 12
_TINY = 1e-300


class Readings(NamedTuple):
    """What windows gave, each as ([pair of slices,] window row, window column, ...)."""

    tissue: np.ndarray  # the fraction of the window that is tissue
    spread: np.ndarray  # 0 where nothing could be read
    sigma: np.ndarray
    common: np.ndarray  # what the two slices have in common, over their noise
    fine_spread: np.ndarray  # from the finest detail alone, as if the noise were white
    fine_correlation: np.ndarray  # between the two slices, in that detail
    row_correlation: np.ndarray  # between neighbouring rows
    column_correlation: np.ndarray
    kurtosis: np.ndarray
    unevenness: np.ndarray  # the energy of the next weakest eigenvectors, over that of the weakest
    power: np.ndarray  # the noise's spectrum


class Windows(NamedTuple):
    """The windows of a pair of slices that can be read."""

    readable: np.ndarray  # (window row, window column)
    tissue: np.ndarray  # likewise: the fraction of each that is tissue
    pair: np.ndarray  # (window, volume, 2, row, column), 0 where either slice has no value
    valid: np.ndarray  # (window, 1, 1, row, column)
    others: np.ndarray  # (window, volume, slice, row, column): those to learn from


@attrs.frozen(eq=False)
class WindowReader:
    """Reads a scan whose volumes have these noise `levels`, and a magnitude from these `coils`."""

    stack: Stack
    levels: np.ndarray
    coils: float = 1

    @property
    def thin(self) -> bool:
        """Whether it lacks the slices to learn from, so that neighbouring windows must stand in."""
        return self.stack.shape[0] < 4

    @property
    def starts(self) -> np.ndarray:
        """The first slice of each pair."""
        slices = self.stack.shape[0]
        return (
            np.arange(slices)
            if self.thin
            else np.unique(np.arange(0, slices, 2).clip(0, slices - 2))
        )

    @property
    def volumes(self) -> np.ndarray:
        """Those that `read` takes."""
        volumes = self.stack.volumes
        picks = np.linspace(0, len(volumes) - 1, min(len(volumes), MOST_VOLUMES))
        return volumes[picks.round().astype(int)]

    def windows(self, start: int, volumes: np.ndarray, every: int = 1) -> Windows:
        """One in `every` of the windows of slices `start` and `start` + 1."""
        values, valid, tissue = self._slices_around(start, volumes)
        both = as_windows(valid[0] & valid[1])
        readable = (both.mean((2, 3)) > 0.5) & (as_windows(valid[2:]).mean((2, 3, 4)) > 0.25)
        readable[readable] = np.arange(readable.sum()) % every == 0
        values = values * valid[:, None] / self.levels[volumes, None, None]
        values = as_windows(values.swapaxes(0, 1))[readable].astype(float)
        both, tissue = both[readable][:, None, None], as_windows(tissue[0] & tissue[1]).mean((2, 3))
        return Windows(readable, tissue, values[:, :, :2] * both, both, values[:, :, 2:])

    def read(self, start: int) -> Readings:
        """The readings of slices `start` and `start` + 1."""
        readable, tissue, pair, valid, others = self.windows(start, self.volumes)
        grid, quarter = readable.shape, max(1, len(self.volumes) // 4)
        power = np.zeros((*grid, PADDED, PADDED // 2 + 1), np.float32)
        found = Readings(tissue, *np.zeros((len(Readings._fields) - 2, *grid)), power)  # type: ignore[call-arg]
        if not readable.any():
            return found

        vectors = eigenvectors(others)
        weakest = vectors[..., :quarter]
        projected = project(weakest, pair)
        difference = slice_difference(projected)
        energy, count = _sum(difference**2).clip(_TINY), _sum(valid) * quarter
        spread = np.sqrt(energy / count)
        sigma = spread
        if self.stack.is_magnitude:
            weights = (weakest**2).mean(2)
            sigma = gaussian_sigma(spread, mean_of(pair, valid), weights, self.coils)
        found.spread[readable], found.sigma[readable] = (
            s * (energy > _TINY) for s in (spread, sigma)
        )
        found.common[readable] = _sum(projected[:, :, 0] * projected[:, :, 1]) / energy
        found.kurtosis[readable] = count * _sum((difference**2 / energy[:, None, None, None]) ** 2)
        found.row_correlation[readable] = _neighbour_correlation(difference, valid[:, 0], 2)
        found.column_correlation[readable] = _neighbour_correlation(difference, valid[:, 0], 3)

        fine, fine_count = finest_detail(projected, valid)
        fine_energy = _sum(slice_difference(fine) ** 2)
        found.fine_spread[readable] = np.sqrt(fine_energy / (fine_count * quarter).clip(1))
        found.fine_correlation[readable] = 1 - 2 * fine_energy / _sum(fine**2).clip(_TINY)
        if len(self.volumes) >= _MANY_VOLUMES:  # with fewer, the next weakest hold signal
            following = slice_difference(project(vectors[..., quarter : 2 * quarter], pair))
            found.unevenness[readable] = _sum(following**2) / energy

        in_tissue = tissue[readable] >= 0.9 * tissue[readable].max()
        spectrum = np.fft.rfft2(difference[in_tissue], (PADDED, PADDED))
        rows, columns = (axis[in_tissue] for axis in np.nonzero(readable))
        power[rows, columns] = (abs(spectrum) ** 2).sum(1) / energy[in_tissue, None, None]
        return found

    def _slices_around(self, start: int, volumes: np.ndarray) -> tuple[np.ndarray, ...]:
        """Values, validity and tissue of the two slices to read, then of those to learn from."""
        stack = self.stack
        if self.thin:
            shifts = WINDOW * np.array([(0, 0), (0, 1), (0, -1), (1, 0), (-1, 0), (1, 1)])
            planes = stack.read(start, volumes), stack.valid[start], stack.tissue[start]
            return tuple(np.stack([np.roll(p, s, (-2, -1)) for s in shifts]) for p in planes)
        first = np.clip(start - 2, 0, max(stack.shape[0] - 6, 0))
        around = range(first, min(first + 6, stack.shape[0]))
        order = [start, start + 1, *(z for z in around if z - start not in (0, 1))]
        values = np.stack([stack.read(z, volumes) for z in order])
        return values, stack.valid[order], stack.tissue[order]


def as_windows(array: np.ndarray) -> np.ndarray:
    """(..., row, column) as (window row, window column, ..., row, column)."""
    view = sliding_window_view(array, (WINDOW, WINDOW), (-2, -1))[..., ::STRIDE, ::STRIDE, :, :]
    return np.moveaxis(view, (-4, -3), (0, 1))


def eigenvectors(values: np.ndarray) -> np.ndarray:
    """Each window's eigenvectors over volumes, as columns from the weakest up."""
    samples = _flat(values)
    return np.linalg.eigh(samples @ samples.swapaxes(1, 2))[1]


def project(vectors: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Each window's volumes, projected on the columns of its `vectors`."""
    projected = vectors.swapaxes(1, 2) @ _flat(values)
    return projected.reshape(len(values), -1, *values.shape[2:])


def slice_difference(pair: np.ndarray) -> np.ndarray:
    """The difference of two slices, scaled so that independent noise keeps its variance."""
    return (pair[:, :, 0] - pair[:, :, 1]) / np.sqrt(2)


def mean_of(pair: np.ndarray, valid: np.ndarray) -> np.ndarray:
    """The (window, volume) means."""
    return _flat(pair).sum(2) / (2 * _sum(valid)[:, None])


def finest_detail(values: np.ndarray, valid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The checkerboard part of each 2×2 cell, and each window's count of whole cells.

    White noise keeps its variance in it, and anatomy loses nearly all of its own.
    """
    cells = valid[..., 1:, :] & valid[..., :-1, :]
    cells = cells[..., 1:] & cells[..., :-1]
    return np.diff(np.diff(values, axis=-1), axis=-2) * cells / 2, _sum(cells)


def _neighbour_correlation(images: np.ndarray, valid: np.ndarray, axis: int) -> np.ndarray:
    images, valid = images.swapaxes(axis, 3), valid.swapaxes(axis, 3)
    left, right = images[..., :-1], images[..., 1:]
    energy = _sum((left**2 + right**2) * (valid[..., :-1] & valid[..., 1:]))
    return 2 * _sum(left * right) / energy.clip(_TINY)


def _flat(values: np.ndarray) -> np.ndarray:
    return values.reshape(*values.shape[:2], -1)


def _sum(values: np.ndarray) -> np.ndarray:
    return values.reshape(len(values), -1).sum(1)
