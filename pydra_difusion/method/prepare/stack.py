"""A scan as the methods see it: (volume, slice, row, column), with its holes filled.

Reading gives finite copies. Writing leaves alone every value that was zero, not a number or
outside the mask, so those come back as they came.
"""

import numpy as np
from scipy import ndimage

from pydra_difusion.scan.gradients import group_by_level
from pydra_difusion.scan.series import Scan

_TISSUE_FRACTION = 0.25  # of the bright end of the mean image
_BRIGHTNESS_GAP = 0.2  # between shells, where there is no table to tell them apart


class Stack:
    """A view of `scan.data`, limited to the volumes that are measurements."""

    def __init__(self, scan: Scan) -> None:
        self.scan = scan
        self.data = self.from_image(scan.data)
        derived = scan.gradients.derived if scan.gradients else False
        self.volumes = np.flatnonzero(~scan.empty & ~np.asarray(derived))
        self.shape = self.data.shape[1:]
        self.mask = None if scan.mask is None else self.from_image(scan.mask)

        total, nonzero = np.zeros(self.shape), np.zeros(self.shape, np.int16)
        complete = np.ones(self.shape, bool)
        self.means = np.zeros(len(self.data))
        self._filled = np.zeros(self.data.shape[:2], bool)
        for index in self.volumes:
            volume = self.data[index]
            if not (finite := np.isfinite(volume)).all():
                volume, complete = np.where(finite, volume, 0), complete & finite
            total += volume
            nonzero += volume != 0
            self.means[index] = volume.mean(dtype=float)
            self._filled[index] = volume.any(axis=(1, 2))
        complete[~self._filled[self.volumes].all(axis=0)] = False
        self._complete = np.asarray(complete.all(axis=(1, 2)))
        #: Voxels that were measured in (nearly) every volume. Only these enter an estimate.
        self.valid = complete & (2 * nonzero > len(self.volumes))
        self.tissue = self.valid & (self._bright(total) if self.mask is None else self.mask)

    def from_image(self, array: np.ndarray) -> np.ndarray:
        """A view of an (x, y, z[, volume]) array in this order of axes."""
        return np.moveaxis(array, self.scan.slice_axis, 2).T

    def to_image(self, array: np.ndarray) -> np.ndarray:
        """The inverse of `from_image`."""
        return np.moveaxis(array.T, 2, self.scan.slice_axis)

    @property
    def weighted_volumes(self) -> np.ndarray:
        """Those of `volumes` that the table shows to be weighted."""
        table = self.scan.gradients
        return self.volumes[table.weighted[self.volumes]] if table else self.volumes[:0]

    @property
    def shells(self) -> list[np.ndarray]:
        """Positions in `volumes` of each set of directions that share a b-value."""
        if (table := self.scan.gradients) is not None:
            groups = table.select(self.volumes).shells
        else:
            groups = group_by_level(self.means[self.volumes], _BRIGHTNESS_GAP)
            groups = groups[:-1] or groups  # the brightest of several are the b0s
        return [group for group in groups if len(group) >= 3]

    def read(self, index: int, volumes: np.ndarray | None = None) -> np.ndarray:
        """A finite (volume, row, column) copy of one slice."""
        volumes = self.volumes if volumes is None else volumes
        values = np.ascontiguousarray(self.data[volumes, index])
        if self._complete[index]:
            return values
        known = np.isfinite(values) & self._filled[volumes, index, None, None]
        values[~known] = 0
        around = ndimage.uniform_filter(known.astype(float), (1, 3, 3))
        nearby = ndimage.uniform_filter(values.astype(float), (1, 3, 3)) / around.clip(1e-9)
        means = abs(self.means[volumes, None, None])
        typical = means * values.sum(0, float) / (known * means).sum(0).clip(1e-300)
        return np.where(known, values, np.where(around > 0.05, nearby, typical)).astype(np.float32)

    def write(self, index: int, values: np.ndarray, volumes: np.ndarray | None = None) -> None:
        """Replace the measured values of one slice."""
        volumes = self.volumes if volumes is None else volumes
        old = self.data[volumes, index]
        measured = np.isfinite(old) & (old != 0)
        if self.mask is not None:
            measured &= self.mask[index]
        self.data[volumes, index] = np.where(
            measured, values if self.scan.signed else values.clip(0), old
        )

    def richest_slices(self, count: int) -> np.ndarray:
        """Up to `count` slices, spread as the tissue is."""
        cumulative = np.cumsum(self.tissue.sum(axis=(1, 2)))
        return np.unique(
            np.searchsorted(cumulative, (np.arange(count) + 0.5) / count * cumulative[-1])
        )

    def _bright(self, total: np.ndarray) -> np.ndarray:
        if not self.valid.any():
            return self.valid
        smooth = ndimage.gaussian_filter(abs(total), 1)
        return smooth >= _TISSUE_FRACTION * np.percentile(smooth[self.valid], 98)
