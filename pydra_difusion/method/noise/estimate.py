"""Fitting the noise model to a scan.

Three sources tell σ: the tail of a local PCA, the finest spatial scale of that tail, and the
background. Anatomy, motion, fat and spikes can add to each, and take from none. So the tail, which
is the most exact in place, stands only while the finest scale bears it out. Otherwise the lowest
of the three is taken.
"""

import attrs
import numpy as np
from scipy import ndimage

from pydra_difusion.method.noise.background import (
    Air,
    background_mask,
    coils_agree,
    measure_air,
    truncation,
)
from pydra_difusion.method.noise.levels import estimate_levels
from pydra_difusion.method.noise.model import HARMFUL, LAGS, REACH, WHITE, Noise, magnitude_variance
from pydra_difusion.method.noise.patches import MAX_VOLUMES, PATCH, LocalPca, PatchStatistics
from pydra_difusion.method.prepare.stack import Stack
from pydra_difusion.support.machine import Workers

# Tuned on random phantoms with artefacts, and checked on the real scans that docs/data.md lists.
_AGREEMENT = 1.12  # two sources within this factor say the same
# From what disagreement confidence falls, and with what power of it.
_DOUBT_IF_CHECKED, _DOUBT_UNCHECKED = (1.4, 1.5), (_AGREEMENT, 8)
_MAX_FLOOR = 1.5  # the σ that the background gives over the tissue's, if the background is air
_QUIETEST, _DARKEST = 0.15, 0.15  # of the patches
_MIN_AIR_PATCHES = 8
_DARK_MARGIN, _FLOOR_MARGIN = 1.2, 1.08  # the darkest patches' σ reads low, and the floor's is even
_MAX_SHARED = 0.4  # what two slices' tails share beyond their noise, over what they do not
_SWAMPED = 1.0  # the same where, with no air, anatomy hides the noise's correlation
_MAX_FAR = 0.03  # correlation at two voxels, beyond a Gaussian's; real scans have -0.16 to 0
_MAX_RISE = 1.5  # from the tail to the next eigenvectors; real scans have 1 to 1.3
_MAX_G_FACTOR = 5  # σ in the tissue over that in air; real scans have 1 to 2.9
_MAX_RANGE = 3.8  # of the finest scale between its deciles; real scans have up to 2.4
_PER_FAR, _PER_SHARED = 2.2, 0.3  # how much correlation of neighbours anatomy brings with each
_MIN_FALL = 0.72  # from the finest scale to its second differences; white noise has 0.93 to 1
_MIN_CORRELATION = -0.15  # of neighbours: no filter makes it negative, and stripes do
_MAGNITUDE_CORRELATION = 0.93  # in air, that of a magnitude over the square of the noise's own

# Each limit of raw noise lies between what raw noise gives, and what the usual processing does.
_MAX_SLICE_CORRELATION = 0.18  # 0 plus what anatomy adds; linear resampling gives 0.25
_MAX_NEXT_OVER_TAIL = 2  # raw noise fills all eigenvectors alike, which gives 1
_MAX_KURTOSIS = 4  # a Gaussian has 3, and 4.1 where σ doubles within a patch
_MAX_LOWERING = 100  # the air is then all but free of noise
_NOT_RAW = "If it was already denoised or resampled, denoise the original instead."
_NO_NOISE = "no noise could be measured in it, so it does not look like raw data"
_INSEPARABLE = (
    "its noise cannot be separated from its signal, and it has no background in which to measure "
    "the noise; either it has too few volumes for so high an SNR, or it is not raw data"
)
_STRIPES = "stripes, perhaps from a spike in k-space, prevent its noise from being measured"


def estimate_noise(stack: Stack, workers: Workers = Workers(), coils: float | str = 1) -> Noise:
    """Measure the noise of a scan, or say why that cannot be done. `coils` may be ``auto``."""
    count = 1 if isinstance(coils, str) else coils
    nothing = np.zeros(stack.shape, np.float32)
    ones = np.ones(len(stack.data), np.float32)
    noise = Noise(nothing, nothing, WHITE, ones, coils=count)
    if len(stack.volumes) < 2:
        return attrs.evolve(noise, failure="it has fewer than two measured volumes")
    if min(stack.shape[1:]) < PATCH * (3 if stack.shape[0] < 4 else 1) or not stack.tissue.any():
        return attrs.evolve(noise, failure="it has too few voxels for its noise to be measured")
    background = background_mask(stack)
    levels = estimate_levels(stack, background, count)
    air = measure_air(stack, background, levels)
    if coils == "auto" and air.coils and not coils_agree(air.coils, 1):
        count = air.coils
        levels = estimate_levels(stack, background, count)
    pca = LocalPca(stack, background, levels, count)
    patches = pca.read(workers)
    if np.quantile(patches.sigma, 0.99) <= 1e-5 * abs(stack.means[stack.volumes]).mean():
        return attrs.evolve(noise, failure=_NO_NOISE)
    noise = _Fit(pca, patches, air).noise()
    lost = truncation(stack, background)
    return attrs.evolve(noise, coils_in_air=air.coils, truncation=lost)


def magnitude_std(sigma: np.ndarray, levels: np.ndarray, coils: float, stack: Stack) -> np.ndarray:
    """The standard deviation of the stored values that `sigma` gives, their rounding included.

    σ changes slowly, but this falls by a third from tissue to air. So it is taken from each voxel's
    brightness: a smooth map of it would leave noise in the rim of the tissue. The darkest group of
    volumes counts, since more than their noise would else be taken from them.
    """
    variance = np.ones(stack.shape)
    if stack.is_magnitude:
        darkest = stack.volumes[stack.groups[-1][:MAX_VOLUMES]]
        total = sum(np.nan_to_num(stack.data[v], posinf=0) / levels[v] for v in darkest)
        variance = magnitude_variance(total / len(darkest) / sigma, coils)
        # Blurred, so that a voxel's own noise hardly counts. A mask's zeros are not blurred in.
        blurred, weight = (
            ndimage.gaussian_filter(values, (0, 1, 1), output=np.float32)
            for values in (variance * stack.valid, stack.valid)
        )
        np.divide(blurred, weight, out=variance, where=stack.valid)
    return np.sqrt(sigma**2.0 * variance + _rounding(stack, levels), dtype=float).astype(np.float32)


def _rounding(stack: Stack, levels: np.ndarray) -> float:
    """The variance that rounding adds at level 1, in the volumes in which that is least."""
    return (stack.step / float(levels[stack.volumes].max())) ** 2 / 12


class _Fit:
    """The sources of σ side by side, with the patches sorted into tissue and background."""

    def __init__(self, pca: LocalPca, patches: PatchStatistics, air: Air) -> None:
        self.pca = pca
        self.stack = pca.stack
        self.patches = patches
        read = patches.sigma > 0
        self.tissue = read & (patches.tissue >= 0.9 * patches.tissue[read].max())
        sample = read & patches.regular if (read & patches.regular).any() else read
        darkest = np.quantile(patches.background[sample], 1 - _DARKEST)
        self.dark = read & (patches.background >= darkest)
        self.by_floor = np.sqrt(air.power / (2 * pca.coils))
        self.air_is_plain = coils_agree(air.coils, pca.coils)
        self.rows, self.columns, self.across = self._correlations()
        self.is_white = self.rows + self.columns < 0.2
        #: What the two slices' noise has in common is missing from their difference.
        self.gain = np.sqrt(1 - self.across)

    def noise(self) -> Noise:
        """The fitted model."""
        pca = self.pca
        stack = self.stack
        tissue = stack.tissue
        tail, autocorrelation = self._from_the_tail()
        sigma, failure = self._lowest(tail)
        if sigma is not tail:  # then the tail's autocorrelation holds anatomy too
            autocorrelation = np.outer(self.rows ** (LAGS**2), self.columns ** (LAGS**2))
        unrounded = np.sqrt(1 - (_rounding(stack, pca.levels) / sigma**2).clip(0, 0.5))
        # Where the noise is even, the floor gives σ far more exactly, which its removal needs.
        off = abs(np.quantile(sigma[tissue], [0.1, 0.9]) / self.by_floor - 1).max()
        exact = self.by_floor if self.air_is_plain and off < _AGREEMENT - 1 else sigma
        lowered_by = float(np.median(tail[tissue] / sigma[tissue]))
        # Anatomy can pass for correlated noise even at the finest scale, and only air tells then.
        is_checked = self.is_white or self.by_floor < _MAX_FLOOR * np.median(sigma[tissue])
        doubt_from, steepness = _DOUBT_IF_CHECKED if is_checked else _DOUBT_UNCHECKED
        return Noise(
            (exact * unrounded).astype(np.float32),
            magnitude_std(sigma * unrounded, pca.levels, pca.coils, stack),
            autocorrelation,
            pca.levels,
            self.across,
            pca.coils,
            lowered_by=lowered_by,
            confidence=min(doubt_from / lowered_by, 1) ** steepness,
            notes=self._warnings(lowered_by),
            failure=failure,
        )

    def _from_the_tail(self) -> tuple[np.ndarray, np.ndarray]:
        """The map of σ and the autocorrelation, from patches with little anatomy."""
        patches = self.patches
        shared = ndimage.median_filter(patches.shared, 3, mode="nearest")
        most = (self.across + _MAX_SHARED) / (1 - self.across)
        clean = shared <= max(np.quantile(shared[self.tissue], 0.25), most)
        used = self.tissue & clean
        sigma = self.pca.smooth_map(patches.sigma * clean / self.gain, used)
        return sigma, np.median(patches.autocorrelation[used], 0).astype(float)

    def _lowest(self, tail: np.ndarray) -> tuple[np.ndarray, str | None]:
        """The `tail`'s map of σ itself, or a lower one; and why even that cannot be trusted."""
        patches = self.patches
        tissue = self.stack.tissue
        fine = patches.fine_sigma / (self.gain * np.sqrt((1 - self.rows) * (1 - self.columns)))
        if not (measured := self.tissue & (fine > 0)).any():
            return tail, None
        if self._in_plane(self.tissue)[0].min() < _MIN_CORRELATION:
            return tail, _STRIPES
        finest = self.pca.smooth_map(fine, measured)
        excess = max(
            np.median(patches.sigma[measured] / self.gain / fine[measured]),
            *np.quantile(tail[tissue] / finest[tissue], [0.5, 0.9]) * [1, _AGREEMENT / HARMFUL],
        )
        quiet, loud = np.quantile(fine[measured], [0.1, 0.9])
        if np.median(patches.kurtosis[measured]) > _MAX_KURTOSIS or loud > _MAX_RANGE * quiet:
            excess = np.inf  # sharp edges, as of fat that moves, fill the finest scale too
        if excess <= _AGREEMENT:
            return tail, None

        # White noise is as strong in second differences as in first. What falls off is anatomy.
        fall = np.median(patches.finer_sigma[measured] / patches.fine_sigma[measured])
        fall = fall if self.is_white else 1
        quietest = self._quietest(fine) * min(fall / 0.95, 1) ** 1.5
        in_dark = np.inf if self.air_is_plain else np.median(patches.sigma[self.dark]) / self.gain
        background = min(_DARK_MARGIN * in_dark, _FLOOR_MARGIN * self.by_floor)
        # Coils and filters make some places quieter than others. So these two count only as far
        # as the tail's excess shows that the finest scale can hold anatomy too.
        sigma = np.minimum(tail, finest)
        surely_noise = sigma * max(1 - ((excess - 1) / 0.8) ** 2, 0)
        failure = _INSEPARABLE if fall < _MIN_FALL and quietest < background else None
        return np.clip(max(min(quietest, background), 1e-30), surely_noise, sigma), failure

    def _correlations(self) -> tuple[float, float, float]:
        """The noise's own correlation between neighbouring rows, columns and slices.

        Anatomy adds to each. It shows in that it reaches further than noise does, is shared by the
        slices, and grows beyond the tail. Where it shows, no more is believed than the air has.
        """
        patches = self.patches
        near, far = self._in_plane(self.tissue)
        across = float(np.clip(self._quietest(patches.fine_correlation, 0.25), 0, 0.9))
        shared = np.median(patches.shared[self.tissue])
        beyond = shared - across / (1 - min(across, 0.6))
        swamped = (
            self.stack.shape[0] == 1
            or beyond > _SWAMPED
            or np.median(patches.next_over_tail[self.tissue]) > _MAX_RISE
            or np.median(patches.sigma[self.tissue]) > _MAX_G_FACTOR * self.by_floor
        )
        plain = not swamped and far < _MAX_FAR and beyond < _MAX_SHARED
        most = np.full(3, 0.97) * [not swamped, not swamped, plain]
        in_air = self.dark & (patches.tissue == 0)
        if in_air.sum() >= _MIN_AIR_PATCHES and (not plain or across > _MAX_SLICE_CORRELATION):
            most = self._correlations_in_air(in_air).clip(0, 0.97)
        across = min(across, most[2]) if min(across, most[2]) > _MAX_SLICE_CORRELATION else 0
        anatomy = max(
            _PER_FAR * (far - 0.02), _PER_SHARED * (shared * (1 - across) - across - 0.2), 0
        )
        rows, columns = (near - anatomy).clip(0, most[:2])
        return float(rows), float(columns), float(across)

    def _correlations_in_air(self, air: np.ndarray) -> np.ndarray:
        """The same three, less their standard error, and less what a ghost brings."""
        near, far = self._in_plane(air)
        across = self.patches.fine_correlation[air]
        error = across.std() / np.sqrt(len(across) / 2)  # patches overlap, so half of them count
        found = (np.r_[near, np.median(across)] - error - _PER_FAR * max(far - _MAX_FAR, 0)).clip(0)
        return np.sqrt(found / _MAGNITUDE_CORRELATION) if self.stack.is_magnitude else found

    def _in_plane(self, where: np.ndarray) -> tuple[np.ndarray, float]:
        """The correlation with the next row and column, and that at two beyond a Gaussian's."""
        ahead = np.median(self.patches.autocorrelation[where], 0)[REACH:, REACH:]
        near, far = ahead[[1, 0], [0, 1]], ahead[[2, 0], [0, 2]]
        return near, float((far - near**4).mean())

    def _quietest(self, values: np.ndarray, fraction: float = _QUIETEST) -> float:
        """What the patches' `values` are in the part of the tissue where they are least."""
        weight = ndimage.uniform_filter(self.tissue.astype(float), 3, mode="constant")
        total = ndimage.uniform_filter(values * self.tissue, 3, mode="constant")
        return float(np.quantile(total[self.tissue] / weight[self.tissue], fraction))

    def _warnings(self, lowered_by: float) -> tuple[str, ...]:
        """Raw noise shows as such in the dark or in the quietest tissue, whatever the head did."""

        def least(values: np.ndarray) -> float:
            return min(np.quantile(values[self.tissue], 0.25), np.median(values[self.dark]))

        if (
            least(self.patches.next_over_tail) > _MAX_NEXT_OVER_TAIL
            or least(self.patches.kurtosis) > _MAX_KURTOSIS
            or lowered_by > _MAX_LOWERING
        ):
            return (
                "Judging by its noise, the scan does not look like raw data, so use the result "
                f"with care. {_NOT_RAW}",
            )
        if self.across and not self.stack.scan.is_3d:
            return (
                f"The noise of neighbouring slices is correlated (r = {self.across:.2f}), and "
                "denoising allowed for that. In a 3D acquisition this is normal, and the result "
                f"can be used. Otherwise the scan does not look like raw data. {_NOT_RAW}",
            )
        return ()
