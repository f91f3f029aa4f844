"""A scan as the methods see it: (volume, slice, row, column), with its holes filled.

Reading gives finite copies. Writing leaves alone every value that was not measured or is outside
the mask, so those come back as they came. Nor is a volume that was computed from others, like a
copy, a trace or an ADC map, a measurement: it would make the scan look free of noise.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from pydra_difusion.method.prepare.derived import derived_columns
from pydra_difusion.method.prepare.dropouts import find_dropouts
from pydra_difusion.scan.gradients import SHELL_GAP, group_by_level
from pydra_difusion.scan.series import Scan
from pydra_difusion.support.machine import Workers
from pydra_difusion.support.words import name_volumes

# Set on the simulated phantoms, and checked on the real scans that docs/data.md lists.
_TISSUE_FRACTION = 0.25  # of the bright end of the mean image
_MAX_OVER_OPENED = 1.5  # that bright end, over the same without thin structures
_BRIGHTNESS_GAP = 0.2  # between shells, where there is no table to tell them apart
_SAMPLES = 3000  # voxels
_MIN_POSITIVE = 0.4  # of clipped values: half of pure noise is positive, less what rounds to 0
_MIN_LONE_ZEROS = 0.002  # of the values
_ROW = np.ones((1, 1, 3), bool)
_MIN_BACKGROUND = 0.01  # of the voxels


class _SliceSummary(NamedTuple):
    """One slice, summed up over the volumes for each voxel, and then for each volume."""

    total: np.ndarray
    nonzero: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray
    complete: np.ndarray  # every volume measured it
    sums: np.ndarray
    filled: np.ndarray  # it is not all zeros


class Stack:
    """A view of `scan.data`, limited to the volumes that are measurements."""

    def __init__(self, scan: Scan, workers: Workers = Workers()) -> None:
        self.scan = scan
        self.notes = list(scan.notes)
        self.signed = scan.signed
        self.data = self.from_image(scan.data)
        self.shape = self.data.shape[1:]
        self.mask = None if scan.mask is None else self.from_image(scan.mask)
        marked = scan.gradients.derived if scan.gradients else False
        self._take(np.flatnonzero(~scan.empty & ~np.asarray(marked)), workers)
        samples = self.sample(self.tissue)
        #: The spacing of the stored values if they were rounded to whole steps, else 0.
        self.step = _quantisation_step(samples)
        if self.tissue.any() and (found := derived_columns(samples)):
            self.notes.append(
                f"The data in {name_volumes(self.volumes[found])} were copied or computed from "
                "other volumes, as in a trace or ADC image. Such volumes are passed through "
                "unchanged. The result can be used, but leave them out of model fits."
            )
            self._take(np.delete(self.volumes, found), workers)

    def _take(self, volumes: np.ndarray, workers: Workers) -> None:
        """Take `volumes` as the measurements, and find where they hold data and tissue."""
        self.volumes = volumes
        by_slice = workers.map(self._summarise, range(self.shape[0]))
        total, nonzero, lowest, highest, complete, sums, filled = map(
            np.stack, zip(*by_slice, strict=True)
        )
        self.means = np.zeros(len(self.data))
        self.means[volumes] = sums.sum(0) / total.size
        self._filled = np.zeros(self.data.shape[:2], bool)
        self._filled[volumes] = filled.T
        self._complete = np.asarray(complete.all(axis=(1, 2)))
        self.mean_image = (total / max(len(volumes), 1)).astype(np.float32)
        self.largest = np.maximum(highest, -lowest)  # of each voxel's values, whatever their sign

        fill = _fill_value(lowest, highest) if len(volumes) > 1 else 0
        self._background = (lowest == highest) & ((lowest == fill) | (lowest == 0))
        inside = complete & ~self._background
        #: Whether its zeros are measurements: values that were negative or under a threshold.
        self.clipped = (
            not self.signed
            and self.scan.complex_data is None
            and bool(inside.any())
            and (_is_clipped(self.sample(inside)) or self._is_thresholded(inside))
        )
        #: Voxels that were measured in (nearly) every volume. Only these enter an estimate.
        self.valid = inside & (2 * nonzero > len(volumes))
        if self.clipped:
            around = ndimage.uniform_filter(nonzero / len(volumes), (1, 3, 3))
            self.valid |= inside & (around > _MIN_POSITIVE)
        self.bright = self._bright()
        self.tissue = self.valid & (self.bright if self.mask is None else self.mask)

    def _summarise(self, index: int) -> _SliceSummary:
        values = np.ascontiguousarray(self.data[self.volumes, index])
        measured = self.is_measured(values)
        values[~measured] = 0
        nonzero = values != 0
        filled = nonzero.any(axis=(1, 2))
        return _SliceSummary(
            total=values.sum(0, float),
            nonzero=nonzero.sum(0, np.int16),
            lowest=values.min(0, initial=np.inf),
            highest=values.max(0, initial=-np.inf),
            complete=measured.all(0) & filled.all(),
            sums=values.sum((1, 2), float),
            filled=filled,
        )

    def take_as_signed(self) -> None:
        """Go on from values that were replaced by real ones, which may be negative."""
        self.signed, self.step = True, 0.0
        self.means[self.volumes] = self.current_means()

    def current_means(self) -> np.ndarray:
        """The mean of each of `volumes` as it is now; `means` are those of the raw scan."""
        volumes = (self.data[index] for index in self.volumes)
        finite = (
            v if self._complete.all() else np.where(self.is_measured(v), v, 0) for v in volumes
        )
        return np.array([volume.mean(dtype=float) for volume in finite])

    def sample(self, where: np.ndarray, count: int = _SAMPLES) -> np.ndarray:
        """(voxel, volume) values of up to `count` voxels, spread evenly through `where`."""
        slices, rows, columns = self.spread_over(where, count)
        return self.data[:, slices, rows, columns][self.volumes].T

    def spread_over(self, where: np.ndarray, count: int) -> tuple[np.ndarray, ...]:
        """The slices, rows and columns of those voxels."""
        places = evenly_spaced(np.flatnonzero(where), max(count, 6 * len(self.volumes)))
        return np.unravel_index(places, self.shape)

    def is_measured(self, values: np.ndarray) -> np.ndarray:
        """Which stored `values` are numbers, and in a magnitude not negative."""
        return np.isfinite(values) if self.signed else (values >= 0) & (values < np.inf)

    @cached_property
    def signal_kept(self) -> np.ndarray:
        """(volume, slice): the share of its signal that a dropped slice kept, and else 1."""
        return find_dropouts(self.data, self.volumes, self.groups, self.tissue)

    @property
    def dropped(self) -> np.ndarray:
        """(volume, slice): which images of the series lost much of their signal."""
        return self.signal_kept < 1

    @property
    def intact_slices(self) -> np.ndarray:
        """Which slices have no dropout; or all, if that would leave under half of the tissue."""
        intact = ~self.dropped.any(0)
        return intact | (2 * self.tissue[intact].sum() < self.tissue.sum())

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
        known = self.is_measured(values) & self._filled[volumes, index, None, None]
        values[~known] = 0
        around = ndimage.uniform_filter(known.astype(float), (1, 3, 3))
        nearby = ndimage.uniform_filter(values.astype(float), (1, 3, 3)) / around.clip(1e-9)
        means = abs(self.means[volumes, None, None])
        typical = means * values.sum(0, float) / (known * means).sum(0).clip(1e-300)
        return np.where(known, values, np.where(around > 0.05, nearby, typical)).astype(np.float32)

    def write(self, index: int, values: np.ndarray, volumes: np.ndarray | None = None) -> None:
        """Replace the measured values of one slice."""
        volumes = self.volumes if volumes is None else volumes
        stored = self.data[volumes, index]
        least = -np.inf if self.signed else 0
        clipped = np.maximum(values, least, dtype=np.float32)
        np.copyto(clipped, stored, where=~self.writable(index, stored))
        self.data[volumes, index] = clipped

    def writable(self, index: int, stored: np.ndarray) -> np.ndarray:
        """Which of one slice's `stored` (volume, row, column) values are to be replaced."""
        measured = stored != 0
        if self.clipped:
            measured |= self.valid[index] & ndimage.maximum_filter(measured, (1, 3, 3))
        measured &= self.is_measured(stored) & ~self._background[index]
        return measured if self.mask is None else measured & self.mask[index]

    def richest_slices(self, count: int) -> np.ndarray:
        """Up to `count` slices, spread as the tissue is."""
        cumulative = np.cumsum(self.tissue.sum(axis=(1, 2)))
        return np.unique(
            np.searchsorted(cumulative, (np.arange(count) + 0.5) / count * cumulative[-1])
        )

    def _is_thresholded(self, inside: np.ndarray) -> bool:
        """Whether small values were stored as 0: lone zeros are common, and a gap follows them."""
        slices, rows, columns = self.spread_over(ndimage.binary_erosion(inside, _ROW), _SAMPLES)
        before, own, after = (self.data[:, slices, rows, columns + n] for n in (-1, 0, 1))
        lone = (own == 0) & (before > 0) & (after > 0)
        if not lone.size or lone.mean() < _MIN_LONE_ZEROS:
            return False
        lowest = np.unique(own[own > 0])[:2]
        return bool(lowest[0] > 1.5 * (lowest[-1] - lowest[0]))

    def _bright(self) -> np.ndarray:
        if not self.valid.any():
            return self.valid
        smooth = ndimage.gaussian_filter(abs(self.mean_image), 1)
        # A thin rim of fat can outshine the tissue many times, and an opening takes it away.
        opened = ndimage.grey_opening(abs(self.mean_image), (1, 5, 5))
        top, without_rims = (np.percentile(image[self.valid], 98) for image in (smooth, opened))
        return smooth >= _TISSUE_FRACTION * min(top, _MAX_OVER_OPENED * without_rims or top)


def evenly_spaced(items: np.ndarray, count: int) -> np.ndarray:
    """Up to `count` of the `items`, from the first to the last."""
    return items[np.linspace(0, len(items) - 1, min(count, len(items))).round().astype(int)]


def _fill_value(lowest: np.ndarray, highest: np.ndarray) -> float:
    """The constant other than 0 with which the background was filled, or 0 if there is none.

    `lowest` and `highest` are each voxel's extremes over the volumes.
    """
    values, counts = np.unique(lowest[(lowest == highest) & (lowest != 0)], return_counts=True)
    if not len(values) or counts.max() < _MIN_BACKGROUND * lowest.size:
        return 0.0
    # Coarsely rounded noise repeats by chance too, but then it repeats many values.
    return float(values[counts.argmax()]) if counts.max() > 0.8 * counts.sum() else 0.0


def _is_clipped(samples: np.ndarray) -> bool:
    """Whether (voxel, volume) `samples` are real values whose negative ones were stored as 0.

    Small positive values are then the most common after 0 itself. Those of a magnitude, or of an
    image with a mask or a threshold, are rare.
    """
    values = samples[(samples > 0).any(1)].ravel()
    zeros = int((values == 0).sum())
    positive = np.sort(values[values > 0])
    if zeros < 0.005 * values.size or not len(positive) or values.min() < 0:
        return False
    width = positive[min(zeros // 2, len(positive) // 4)]
    first, second = np.diff(np.searchsorted(positive, 1.001 * width * np.arange(3), "right"))
    return bool(first > 0.8 * second > 0.2 * first and first < 2 * zeros)


def _quantisation_step(samples: np.ndarray) -> float:
    """The step of which all `samples` are whole multiples, or 0 if they have none."""
    values = np.unique(samples).astype(float)
    if not 1 < len(values) < samples.size / 2:
        return 0.0
    gaps = np.diff(values)
    step = np.median(gaps)
    return float(step) if abs(gaps / step - (gaps / step).round()).max() < 0.01 else 0.0
