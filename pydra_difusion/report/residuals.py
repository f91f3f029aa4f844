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
        self.slice_axis = view.slice_axis
        self.in_plane = tuple(axis for axis in range(3) if axis != self.slice_axis)
        # At low SNR the noise floor alone is bright enough to pass for tissue.
        above_floor = view.tissue & (view.signal > 2 * self.sigma)
        self.tissue = above_floor if above_floor.any() else view.tissue
        self.counts = self.tissue.sum(self.in_plane)
        self.weights = np.asfortranarray(self.tissue / self.sigma, np.float32)

    def by_slice(self, series: Volumes) -> np.ndarray:
        """The (volume, slice) root mean square of the residual in tissue; 0 where there is none."""
        sums = []
        for raw, denoised, level in zip(self.view.raw, series, self.levels, strict=True):
            sums.append(self._squares(raw, denoised).sum(self.in_plane) / level**2)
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
