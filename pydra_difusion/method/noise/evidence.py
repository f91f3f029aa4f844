"""Second opinions on the noise, from where anatomy is weakest: air, and the quietest tissue.

A σ that is too low only leaves noise. One over √2 times the truth makes the result worse than the
raw scan, since what a denoiser removes grows with σ². So wherever opinions differ, the lower wins.
"""

from functools import cached_property

import numpy as np
from scipy import ndimage

from pydra_difusion.method.noise.windows import FINE_VALUES, WINDOW, Readings

HARMFUL = np.sqrt(2)
#: With this scatter of log σ, one place in ten is off by the harmful factor.
MOST_ROUGHNESS = np.log(HARMFUL) / 1.28

_FEWEST_AIR_WINDOWS = 30
_MOST_SHARED = 1.5  # over what two slices do not share: noise correlated by 0.6
_MOST_UNEVEN = 1.5  # noise alone gives 1
_QUIETEST = 0.1  # of the tissue
_MAGNITUDE_CORRELATION = 0.93  # in air, that of a magnitude over the square of the noise's own
_MAD = 0.6745  # the median absolute value of a standard normal


class Evidence:
    """The readings of a whole scan, sorted into tissue and air."""

    def __init__(self, readings: Readings, eigenvectors: int, is_magnitude: bool) -> None:
        self.readings, self.eigenvectors, self.is_magnitude = readings, eigenvectors, is_magnitude
        self.read = readings.spread > 0
        self.tissue = self.read & (readings.tissue >= 0.9 * readings.tissue[self.read].max())
        air = self.read & ~self.tissue & (readings.tissue == 0)
        self.air = air if air.sum() >= _FEWEST_AIR_WINDOWS else None

    @cached_property
    def in_plane_correlation(self) -> tuple[float, float]:
        """Between neighbouring rows, and columns. Anatomy only adds to it, so the least counts."""
        rows, columns = self.readings.row_correlation, self.readings.column_correlation
        return self._least_correlation(rows), self._least_correlation(columns)

    @cached_property
    def roughness(self) -> float:
        """How far the log of the readings strays from a smooth map, beyond what chance explains.

        Coils change σ slowly. Anatomy that is taken for noise sits on edges and tracts.
        """
        lags = np.arange(1 - WINDOW, WINDOW)
        alike = [
            (np.median(c[self.tissue]) ** (2 * lags**2) * (1 - abs(lags) / WINDOW)).sum()
            for c in (self.readings.row_correlation, self.readings.column_correlation)
        ]
        return self._roughness(self.readings.spread, WINDOW**2 / (alike[0] * alike[1]))

    @cached_property
    def fine_roughness(self) -> float:
        """The same of the finest detail."""
        return self._roughness(self.readings.fine_spread, FINE_VALUES)

    @cached_property
    def holds_anatomy(self) -> bool:
        """Whether the readings are rough, or two slices share more in them than noise can.

        With no air to check them by, it is enough that the next eigenvectors hold far more: the
        signal, such as that of a moving head, has then not died away by the weakest.
        """
        if self.air is None and np.median(self.readings.unevenness[self.tissue]) > _MOST_UNEVEN:
            return True
        shared = np.median(self.readings.common[self.tissue]) > _MOST_SHARED
        return bool(shared) or self.roughness > MOST_ROUGHNESS

    @cached_property
    def colour_is_known(self) -> bool:
        """With no air to show it, the noise's colour cannot be told from smooth anatomy.

        Anatomy then shows in that the coarse part of the readings is rougher than the fine part.
        """
        coarse_only = self.roughness**2 - self.fine_roughness**2
        plain = coarse_only <= (MOST_ROUGHNESS / 2) ** 2 and not self.holds_anatomy
        return self.air is not None or plain

    @cached_property
    def slice_correlation(self) -> float:
        """Between neighbouring slices, in the finest detail."""
        return self._least_correlation(self.readings.fine_correlation, 0.25)

    @property
    def fine_gain(self) -> float:
        """The spread of the noise in the finest detail, over all of its spread."""
        rows, columns = self.in_plane_correlation
        return float(np.sqrt((1 - rows) * (1 - columns)))

    def _roughness(self, spread: np.ndarray, independent_values: float) -> float:
        logs, curvatures = np.log(spread.clip(1e-150)), []
        for axis in (1, 2):  # windows two apart have no voxel in common
            line, inside = (a.swapaxes(axis, 0) for a in (logs, self.tissue))
            curvature = line[:-4] - 2 * line[2:-2] + line[4:]
            curvatures.append(curvature[inside[:-4] & inside[2:-2] & inside[4:]])
        if len(found := np.concatenate(curvatures)) < 20:
            found = np.sqrt(6) * (logs[self.tissue] - np.median(logs[self.tissue]))
        variance = (np.median(abs(found)) / _MAD) ** 2 / 6
        by_chance = 1 / (2 * independent_values * self.eigenvectors)
        return float(np.sqrt(max(variance - by_chance, 0)))

    def quietest(self, values: np.ndarray, fraction: float = _QUIETEST) -> float:
        """What `values` are in the part of the tissue where they are least."""
        weight = ndimage.uniform_filter(self.tissue.astype(float), 3, mode="constant")
        total = ndimage.uniform_filter(values * self.tissue, 3, mode="constant")
        return float(np.quantile(total[self.tissue] / weight[self.tissue], fraction))

    def least(self, values: np.ndarray) -> float:
        """The lower of the median in air and the lower quartile in tissue."""
        in_tissue = float(np.quantile(values[self.tissue], 0.25))
        return in_tissue if self.air is None else min(in_tissue, float(np.median(values[self.air])))

    def _least_correlation(self, values: np.ndarray, fraction: float = _QUIETEST) -> float:
        found = self.quietest(values, fraction) * self.colour_is_known
        if self.air is not None:
            in_air = values[self.air]
            # Windows overlap, so about half of them count; two standard errors are taken off.
            surely = max(in_air.mean() - 2 * in_air.std() / np.sqrt(len(in_air) / 2), 0)
            found = min(
                found, np.sqrt(surely / _MAGNITUDE_CORRELATION) if self.is_magnitude else surely
            )
        return float(np.clip(found, 0, 1 - 1 / WINDOW**2))
