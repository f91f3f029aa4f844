"""The RMS residual of every slice of every volume, in units of the noise level σ."""

import numpy as np
from scipy import ndimage

from pydra_difusion.method.trust.self_check import LIMITS
from pydra_difusion.report.views import Viewpoint, Volumes
from pydra_difusion.support.files import Json

RESIDUAL_LIMIT = LIMITS["residual_over_sigma"][0]
_ASSUMED_SNR = 25  # of the brightest tissue, for a scale where the noise could not be measured
#: Over √n, the margin for chance. The RMS of n independent values has a standard error of 1/√(2n).
_CHANCE_MARGIN = 4
_MIN_CHANGE = 0.01  # of σ; less is rounding


class NoiseScale:
    """The noise of a run: the (x, y, z) `sigma` times each volume's level, and never 0."""

    def __init__(self, view: Viewpoint, sigma: np.ndarray, run: Json) -> None:
        noise = run["noise"] or {}
        self.is_measured = bool(noise.get("median_sigma"))
        if not self.is_measured:
            noise = {"median_sigma": view.robust_max / _ASSUMED_SNR or 1}
        self.median_sigma = median = noise["median_sigma"]
        is_known = self.is_measured & (sigma > 1e-3 * median)
        self.sigma = np.asfortranarray(np.where(is_known, sigma, median), np.float32)
        by_volume = noise.get("volume_sigma") or [median] * view.image.shape[3]
        self.levels = [(level or median) / median for level in by_volume]
        self.coils = noise.get("coils", 1) if noise.get("has_floor") else 0


def denoised_tissue(view: Viewpoint, noise: NoiseScale, denoised: Volumes) -> np.ndarray:
    """The (x, y, z) tissue that a result changed, so none outside a run's mask."""
    changed = np.zeros_like(view.tissue)
    for before, after in zip(view.raw, denoised, strict=True):
        changed |= abs(before - after) > _MIN_CHANGE * noise.median_sigma
    # At low SNR the noise floor alone is bright enough to pass for tissue.
    above_floor = view.mean > 2 * noise.sigma
    tissue = view.tissue
    for condition in (above_floor, changed):
        if (tissue & condition).any():
            tissue = tissue & condition
    return tissue


class Residual:
    """The raw scan less a `denoised` series, to which any removed noise floor is added back.

    A removed floor would otherwise look like lost anatomy. `rms` is (volume, slice), taken in the
    `tissue`. Its `lower_bound` allows for chance, so that no slice leads by a few voxels.
    """

    def __init__(
        self, view: Viewpoint, noise: NoiseScale, tissue: np.ndarray, denoised: Volumes
    ) -> None:
        self.view = view
        self.noise = noise
        self.tissue = tissue
        self.denoised = denoised
        # The floor was removed if adding it back brings the summed residual nearer to 0.
        self.coils = noise.coils
        with_floor = self[view.volume].sum(dtype=float)
        if np.sum(view.raw[view.volume] - denoised[view.volume], dtype=float) <= -with_floor:
            self.coils = 0
        in_plane = tuple({0, 1, 2} - {view.slice_axis})
        sums = [
            self._squares(self._subtract(volume, *pair), volume).sum(in_plane)
            for volume, pair in enumerate(zip(view.raw, denoised, strict=True))
        ]
        voxels = tissue.sum(in_plane)
        self.rms = np.sqrt(np.array(sums, float) / voxels.clip(1))
        margin = _CHANCE_MARGIN / np.sqrt(voxels.clip(1))
        self.lower_bound = np.where(voxels, self.rms - margin, -np.inf)
        self.is_excessive = self.lower_bound > RESIDUAL_LIMIT

    def __getitem__(self, volume: int) -> np.ndarray:
        return self._subtract(volume, self.view.raw[volume], self.denoised[volume])

    def worst_place(self) -> Json:
        """The volume and RMS of the slice that lost most, and the voxel amid its worst patch."""
        volume, index = divmod(int(self.lower_bound.argmax()), self.rms.shape[1])
        axis = self.view.slice_axis
        energy = ndimage.gaussian_filter(self._squares(self[volume], volume).take(index, axis), 2)
        peak = np.where(self.tissue.take(index, axis), energy, -1).argmax()
        voxel = np.insert(np.unravel_index(peak, energy.shape), axis, index)
        return {"volume": volume, "voxel": voxel.tolist(), "rms": self.rms[volume, index]}

    def _subtract(self, volume: int, raw: np.ndarray, denoised: np.ndarray) -> np.ndarray:
        """Subtract a `denoised` volume, with any floor added back, from `raw`.

        The approximation is within 0.03 σ of the exact mean magnitude, and viewer.js has it too.
        """
        if not (coils := self.coils):
            return raw - denoised
        sigma = self.noise.sigma * self.noise.levels[volume]
        power = np.square((denoised / sigma).clip(-1e6, 1e6)) + 2 * coils
        return np.where(denoised == raw, 0, raw - sigma * np.sqrt(power - 1 + 1.1 * coils / power))

    def _squares(self, residual: np.ndarray, volume: int) -> np.ndarray:
        """Square a volume's residual in units of σ. It is 0 outside the tissue."""
        scaled = self.tissue * residual / (self.noise.sigma * self.noise.levels[volume])
        return np.square(scaled.clip(-1e6, 1e6))
