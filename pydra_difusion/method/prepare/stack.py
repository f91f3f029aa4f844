"""A scan as the methods see it: (volume, slice, row, column), with its holes filled.

Reading gives finite copies. Writing leaves alone every value that was not measured or is outside
the mask, so those come back as they came.
"""

import numpy as np
from scipy import ndimage

from pydra_difusion.method.prepare.background import fill_value, is_clipped, quantisation_step
from pydra_difusion.method.prepare.derived import find_derived
from pydra_difusion.scan.gradients import SHELL_GAP, group_by_level
from pydra_difusion.scan.series import Scan

_TISSUE_FRACTION = 0.25  # of the bright end of the mean image
_MAX_OVER_OPENED = 1.5  # that bright end, over the same without thin structures
_BRIGHTNESS_GAP = 0.2  # between shells, where there is no table to tell them apart
_SAMPLES = 3000  # voxels
_LEAST_POSITIVE = 0.4  # of clipped values: half of pure noise is positive, less what rounds to 0


class Stack:
    """A view of `scan.data`, limited to the volumes that are measurements."""

    def __init__(self, scan: Scan) -> None:
        self.scan, self.notes, self.signed = scan, list(scan.notes), scan.signed
        self.data = self.from_image(scan.data)
        self.shape = self.data.shape[1:]
        self.mask = None if scan.mask is None else self.from_image(scan.mask)
        marked = scan.gradients.derived if scan.gradients else False
        self._take(np.flatnonzero(~scan.empty & ~np.asarray(marked)))
        samples = self.sample(self.tissue)
        #: The spacing of the stored values if they were rounded to whole steps, else 0.
        self.step = quantisation_step(samples)
        if self.tissue.any() and (found := find_derived(samples)):
            self.notes.append(
                f"Volumes {self.volumes[found].tolist()} (from 0) are copies of others or were "
                "computed from them, like a trace or ADC image; they were passed through unchanged."
            )
            self._take(np.delete(self.volumes, found))

    def _take(self, volumes: np.ndarray) -> None:
        """Take `volumes` as the measurements, and find where they hold data and tissue."""
        self.volumes, self.means = volumes, np.zeros(len(self.data))
        self._filled = np.zeros(self.data.shape[:2], bool)
        total, nonzero = np.zeros(self.shape), np.zeros(self.shape, np.int16)
        lowest, highest = (np.full(self.shape, end, np.float32) for end in (np.inf, -np.inf))
        complete = np.ones(self.shape, bool)
        for index in volumes:
            volume = self.data[index]
            if not (finite := np.isfinite(volume)).all():
                volume, complete = np.where(finite, volume, 0), complete & finite
            total += volume
            nonzero += volume != 0
            np.minimum(lowest, volume, out=lowest)
            np.maximum(highest, volume, out=highest)
            self.means[index] = volume.mean(dtype=float)
            self._filled[index] = volume.any(axis=(1, 2))
        complete[~self._filled[volumes].all(axis=0)] = False
        self._complete = np.asarray(complete.all(axis=(1, 2)))
        self.mean_image = (total / max(len(volumes), 1)).astype(np.float32)

        fill = fill_value(lowest, highest) if len(volumes) > 1 else 0
        self._background = (lowest == highest) & ((lowest == fill) | (lowest == 0))
        inside = complete & ~self._background
        #: Whether its zeros are measurements: negative values, stored clipped.
        self.clipped = (
            not self.signed
            and self.scan.complex_data is None
            and bool(inside.any())
            and is_clipped(self.sample(inside))
        )
        #: Voxels that were measured in (nearly) every volume. Only these enter an estimate.
        self.valid = inside & (2 * nonzero > len(volumes))
        if self.clipped:
            around = ndimage.uniform_filter(nonzero / len(volumes), (1, 3, 3))
            self.valid |= inside & (around > _LEAST_POSITIVE)
        self.bright = self._bright(total)
        self.tissue = self.valid & (self.bright if self.mask is None else self.mask)

    def take_as_signed(self) -> None:
        """Go on from values that were replaced by real ones, which may be negative."""
        self.signed, self.step = True, 0.0
        for index in self.volumes:
            volume = self.data[index]
            self.means[index] = volume.sum(dtype=float, where=np.isfinite(volume)) / volume.size

    def sample(self, where: np.ndarray, count: int = _SAMPLES) -> np.ndarray:
        """(voxel, volume) values of up to `count` voxels, spread evenly through `where`."""
        places = np.flatnonzero(where)
        count = min(max(count, 6 * len(self.volumes)), len(places))
        chosen = np.unravel_index(
            places[np.linspace(0, len(places) - 1, count, dtype=int)], self.shape
        )
        slices, rows, columns = chosen
        return self.data[:, slices, rows, columns][self.volumes].T

    def from_image(self, array: np.ndarray) -> np.ndarray:
        """A view of an (x, y, z[, volume]) array in this order of axes."""
        return np.moveaxis(array, self.scan.slice_axis, 2).T

    def to_image(self, array: np.ndarray) -> np.ndarray:
        """The inverse of `from_image`."""
        return np.moveaxis(array.T, 2, self.scan.slice_axis)

    @property
    def is_magnitude(self) -> bool:
        """Whether its values have a noise floor."""
        return not self.signed

    @property
    def weighted_volumes(self) -> np.ndarray:
        """Those of `volumes` that the table shows to be weighted."""
        table = self.scan.gradients
        return self.volumes[~table.b0[self.volumes]] if table else self.volumes[:0]

    @property
    def groups(self) -> list[np.ndarray]:
        """Positions in `volumes` of each set of like contrast: the b0s, then each b-value."""
        if (table := self.scan.gradients) is None:
            return group_by_level(self.means[self.volumes], _BRIGHTNESS_GAP)[::-1]
        return group_by_level(np.where(table.b0, 0, table.bvals)[self.volumes], SHELL_GAP)

    @property
    def shells(self) -> list[np.ndarray]:
        """Positions in `volumes` of each set of directions that share a b-value."""
        if (table := self.scan.gradients) is not None:
            groups = table.select(self.volumes).shells
        else:
            groups = self.groups[::-1]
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
        old, values = self.data[volumes, index], values if self.signed else values.clip(0)
        self.data[volumes, index] = np.where(self.writable(index, old), values, old)

    def writable(self, index: int, stored: np.ndarray) -> np.ndarray:
        """Which of one slice's `stored` (volume, row, column) values are to be replaced."""
        measured = stored != 0
        if self.clipped:
            measured |= self.valid[index] & ndimage.maximum_filter(measured, (1, 3, 3))
        measured &= np.isfinite(stored) & ~self._background[index]
        return measured if self.mask is None else measured & self.mask[index]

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
        # A thin rim of fat can outshine the tissue many times, and an opening takes it away.
        opened = ndimage.grey_opening(abs(total), (1, 5, 5))
        top, without_rims = (np.percentile(image[self.valid], 98) for image in (smooth, opened))
        return smooth >= _TISSUE_FRACTION * min(top, _MAX_OVER_OPENED * without_rims or top)
