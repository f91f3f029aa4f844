"""The RMS residual of every slice of every volume, in units of the noise level σ."""

import numpy as np
from scipy import ndimage

from pydra_difusion.report.views import Viewpoint, Volumes
from pydra_difusion.support.files import Json

_ASSUMED_SNR = 25  # of the brightest tissue, for a scale where the noise could not be measured
#: Over √n, the margin for chance. The RMS of n independent values has a standard error of 1/√(2n).
_CHANCE_MARGIN = 4
_MIN_CHANGE = 0.01  # of σ; less is rounding


class Residuals:
    """Scales residuals by the noise, which is the (x, y, z) `sigma` times a volume's level.

    Its `tissue` is only that which the result `ours` changed, so none outside a run's mask.
    """

    def __init__(
        self, view: Viewpoint, sigma: np.ndarray, run: Json, ours: Volumes | None = None
    ) -> None:
        noise = run["noise"] or {}
        self.view = view
        self.is_measured = bool(noise.get("median_sigma"))
        if not self.is_measured:
            noise = {"median_sigma": view.robust_max / _ASSUMED_SNR or 1}
        self.median_sigma = median = noise["median_sigma"]
        is_known = self.is_measured & (sigma > 1e-3 * median)
        self.sigma = np.asfortranarray(np.where(is_known, sigma, median), np.float32)
        by_volume = noise.get("volume_sigma") or [median] * view.image.shape[3]
        self.levels = [(level or median) / median for level in by_volume]
        self.coils = noise.get("coils", 1) if noise.get("has_floor") else 0
        self.in_plane = tuple({0, 1, 2} - {view.slice_axis})
        # At low SNR the noise floor alone is bright enough to pass for tissue.
        above_floor = view.tissue & (view.mean > 2 * self.sigma)
        self.tissue = above_floor if above_floor.any() else view.tissue
        if ours and (denoised := self.tissue & self._changed(ours)).any():
            self.tissue = denoised
        self.voxels_by_slice = self.tissue.sum(self.in_plane)
        self.weights = np.asfortranarray(self.tissue / self.sigma, np.float32)

    def removed_floor(self, series: Volumes) -> float:
        """The coil count of the noise floor that was removed from a series, or 0 if none was.

        It was removed if adding it back brings the summed residual nearer to 0.
        """
        volume = self.view.volume
        raw = self.view.raw[volume]
        denoised = series[volume]
        with_floor = self.residual(raw, denoised, volume, self.coils).sum(dtype=float)
        as_stored = np.sum(raw - denoised, dtype=float)
        return self.coils if as_stored > -with_floor else 0

    def residual(
        self, raw: np.ndarray, denoised: np.ndarray, volume: int, coils: float
    ) -> np.ndarray:
        """Subtract a `denoised` volume, with the noise floor of `coils` added back, from `raw`.

        A removed floor would otherwise look like lost anatomy. The approximation is within 0.03 σ
        of the exact mean magnitude, and viewer.js has it too.
        """
        if not coils:
            return raw - denoised
        sigma = self.sigma * np.float32(self.levels[volume])
        power = np.square((denoised / sigma).clip(-1e6, 1e6)) + 2 * coils
        return np.where(denoised == raw, 0, raw - sigma * np.sqrt(power - 1 + 1.1 * coils / power))

    def rms_by_slice(self, series: Volumes, coils: float) -> np.ndarray:
        """The (volume, slice) RMS of the residual in tissue, or 0 where there is no tissue."""
        sums = []
        for volume, (raw, denoised) in enumerate(zip(self.view.raw, series, strict=True)):
            squares = self._scaled_squares(self.residual(raw, denoised, volume, coils))
            sums.append(squares.sum(self.in_plane) / self.levels[volume] ** 2)
        return np.sqrt(np.array(sums, float) / self.voxels_by_slice.clip(1))

    def lower_bound(self, rms: np.ndarray) -> np.ndarray:
        """Each slice's RMS less a margin for chance, so that no slice leads by a few voxels."""
        margin = _CHANCE_MARGIN / np.sqrt(self.voxels_by_slice.clip(1))
        return np.where(self.voxels_by_slice, rms - margin, -np.inf)

    def worst_voxel(self, series: Volumes, volume: int, slice_index: int) -> list[int]:
        """The centre of the patch with the largest residual, in one slice of one volume."""
        axis = self.view.slice_axis
        squares = self._scaled_squares(self.view.raw[volume] - series[volume])
        energy = ndimage.gaussian_filter(squares.take(slice_index, axis), 2)
        peak = np.where(self.tissue.take(slice_index, axis), energy, -1).argmax()
        return np.insert(np.unravel_index(peak, energy.shape), axis, slice_index).tolist()

    def middle_voxel(self) -> list[int]:
        """The voxel of the tissue that is nearest to its centre."""
        voxels = np.argwhere(self.tissue)
        return voxels[((voxels - voxels.mean(0)) ** 2).sum(1).argmin()].tolist()

    def _changed(self, series: Volumes) -> np.ndarray:
        """The (x, y, z) mask of the voxels that differ from the raw scan in any volume."""
        changed = np.zeros_like(self.sigma, bool)
        for raw, denoised in zip(self.view.raw, series, strict=True):
            changed |= abs(raw - denoised) > _MIN_CHANGE * self.median_sigma
        return changed

    def _scaled_squares(self, residual: np.ndarray) -> np.ndarray:
        """Square a residual in units of σ, in place. It is 0 outside the tissue."""
        residual *= self.weights
        return np.square(residual.clip(-1e6, 1e6, out=residual), out=residual)
