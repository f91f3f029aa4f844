"""Where a denoiser removed how much: the self-check's first figure, for every slice."""

import numpy as np
from scipy import ndimage

from pydra_difusion.report.views import Viewpoint, Volumes
from pydra_difusion.support.files import Json

_ASSUMED_SNR = 25  # of the brightest tissue, for a scale where the noise could not be measured
_CHANCE = 4  # a mean of n squares strays by 1/√(2n) in its root, and more if they are correlated


class Residuals:
    """Residuals in units of the noise level of their voxel and volume."""

    def __init__(self, view: Viewpoint, sigma: np.ndarray, run: Json) -> None:
        self.view, noise = view, run["noise"]
        self.measured = bool(noise and noise["median_sigma"])
        self.typical = noise["median_sigma"] if self.measured else view.bright / _ASSUMED_SNR or 1
        known = self.measured & (sigma > 1e-3 * self.typical)
        self.sigma = np.asfortranarray(np.where(known, sigma, self.typical), np.float32)
        told = noise.get("volume_sigma") if self.measured else None
        self.levels = [
            (level or self.typical) / self.typical for level in told or [None] * view.image.shape[3]
        ]
        self.coils = noise.get("coils", 1) if self.measured and noise.get("has_floor") else 0
        self.slice_axis = view.slice_axis
        self.in_plane = tuple(axis for axis in range(3) if axis != self.slice_axis)
        # At low SNR the noise floor alone is bright enough to pass for tissue.
        above_floor = view.tissue & (view.signal > 2 * self.sigma)
        self.tissue = above_floor if above_floor.any() else view.tissue
        self.counts = self.tissue.sum(self.in_plane)
        self.weights = np.asfortranarray(self.tissue / self.sigma, np.float32)

    def lost_floor(self, series: Volumes) -> float:
        """The coils of the noise floor that a series no longer has; 0 if it has the scan's own."""
        volume = self.view.volume
        raw, denoised = self.view.raw[volume], series[volume]
        floor = self.with_floor(raw, denoised, volume, self.coils) - denoised
        return self.coils if np.sum(raw - denoised, dtype=float) > floor.sum(dtype=float) / 2 else 0

    def with_floor(
        self, raw: np.ndarray, denoised: np.ndarray, volume: int, coils: float
    ) -> np.ndarray:
        """A `denoised` volume with that floor again, which would else pass for lost anatomy.

        The formula is within 0.03 σ of the exact one, and viewer.js has it too.
        """
        if not coils:
            return denoised
        sigma = self.sigma * np.float32(self.levels[volume])
        power = np.square((denoised / sigma).clip(-1e6, 1e6)) + 2 * coils
        return np.where(denoised == raw, raw, sigma * np.sqrt(power - 1 + 1.1 * coils / power))

    def by_slice(self, series: Volumes, coils: float) -> np.ndarray:
        """The (volume, slice) root mean square of the residual in tissue; 0 where there is none."""
        sums = []
        for volume, (raw, denoised) in enumerate(zip(self.view.raw, series, strict=True)):
            squares = self._squares(raw, self.with_floor(raw, denoised, volume, coils))
            sums.append(squares.sum(self.in_plane) / self.levels[volume] ** 2)
        return np.sqrt(np.array(sums, float) / self.counts.clip(1))

    def priority(self, by_slice: np.ndarray) -> np.ndarray:
        """Each slice's figure less what chance can add to it, so that a few voxels do not lead."""
        return np.where(self.counts, by_slice - _CHANCE / np.sqrt(self.counts.clip(1)), -np.inf)

    def worst_voxel(self, series: Volumes, volume: int, index: int) -> list[int]:
        """The middle of the patch that lost most, in one slice of one volume."""
        pairs = enumerate(zip(self.view.raw, series, strict=True))
        squares = self._squares(*next(pair for number, pair in pairs if number == volume))
        energy = ndimage.gaussian_filter(squares.take(index, self.slice_axis), 2)
        inside = self.tissue.take(index, self.slice_axis)
        best = np.where(inside, energy, -1).argmax()
        voxel = [int(place) for place in np.unravel_index(best, energy.shape)]
        voxel.insert(self.slice_axis, index)
        return voxel

    def _squares(self, raw: np.ndarray, denoised: np.ndarray) -> np.ndarray:
        residual = raw - denoised
        residual *= self.weights
        return np.square(residual.clip(-1e6, 1e6, out=residual), out=residual)
