"""The noise level of each volume: what the other volumes cannot predict of its finest scale.

That is read in the background and in the tissue, since each has faults of its own. Most scans have
one level throughout, so another is believed only as far as both show it.
"""

import math

import numpy as np

from pydra_difusion.method.noise.model import magnitude_mean, magnitude_variance
from pydra_difusion.method.noise.patches import MAX_VOLUMES, as_patches, checkerboard
from pydra_difusion.method.prepare.stack import Stack
from pydra_difusion.scan.gradients import group_by_level

# Tuned on random phantoms with artefacts, and checked on the real scans that docs/data.md lists.
_SLICES = 8
_MAX_PATCHES = 600
_MIN_PATCHES = 6
_ANATOMY_COARSENESS = 1.9  # at the least; that of noise is 1
_FLOOR_MARGIN = 1.06  # a patch's mean is this much above its lower quartile
_MIN_GAP, _ERROR_OF_A_PATCH = 0.1, 0.3  # as fractions of a level
_MIN_NOISIER = 3  # volumes; fewer that stand out are taken for artefacts


def estimate_levels(stack: Stack, background: np.ndarray, coils: float) -> np.ndarray:
    """One for each volume of the series; all exactly 1 if the data cannot tell them apart."""
    levels = np.ones(len(stack.data), np.float32)
    count = len(stack.volumes)
    air = _patches_in(stack, background & ~stack.bright)
    if not (regions := list(filter(len, (air, _patches_in(stack, stack.tissue))))):
        return levels
    logs = np.zeros(count)
    parts = math.ceil(count / MAX_VOLUMES)
    for part in range(parts):
        bounds = [_bounds(each[:, part::parts], each is air, stack, coils) for each in regions]
        logs[part::parts] = _nearest_to_common(np.array(bounds))
    gap = _MIN_GAP + 2 * _ERROR_OF_A_PATCH / np.sqrt(min(map(len, regions)))
    own = np.exp(logs).clip(None, np.exp(np.sort(logs)[-np.clip(count // 2, 2, _MIN_NOISIER)]))
    for group in group_by_level(own, gap):
        levels[stack.volumes[group]] = np.median(own[group])
    levels[stack.volumes] /= np.median(levels[stack.volumes])
    return levels


def _patches_in(stack: Stack, mask: np.ndarray) -> np.ndarray:
    """(patch, volume, row, column) values of the whole patches that lie most in `mask`."""
    slices = np.argsort(mask.sum((1, 2)) * stack.intact_slices)[-_SLICES:]
    share = as_patches(mask[slices]).mean((3, 4)) * as_patches(stack.valid[slices]).all((3, 4))
    if (share > 0).sum() < 2 * _MIN_PATCHES:
        return np.empty(0)
    chosen = share >= np.median(share[share > 0])
    chosen[chosen] = np.arange(chosen.sum()) % math.ceil(chosen.sum() / _MAX_PATCHES) == 0
    return np.concatenate([as_patches(stack.read(z))[chosen[..., i]] for i, z in enumerate(slices)])


def _bounds(patches: np.ndarray, in_air: bool, stack: Stack, coils: float) -> np.ndarray:
    """The least and the most that each volume's log σ can be, but for a common offset.

    Noise is as coarse in one volume as in another. So a residual that grows more than the others'
    from the finest scale to the next holds anatomy, which may be that much of the finest too.
    """
    fine, coarse = (_residual_std(checkerboard(patches.astype(float), lag)) for lag in (1, 2))
    growth = np.median(coarse / fine, 0)
    of_noise = max(np.quantile(growth, 0.1), 1)
    std = fine * of_noise
    means = patches.mean((2, 3))
    sigma = np.median(std, 0)
    if stack.is_magnitude and in_air:  # the floor tells σ too, unless magnitudes were averaged
        floor = magnitude_mean(np.zeros(()), coils)
        by_floor = np.quantile(means, 0.25, 0).clip(1e-100) / floor
        sigma = np.minimum(
            sigma / np.sqrt(magnitude_variance(floor, coils)), _FLOOR_MARGIN * by_floor
        )
    for _ in range(6 if stack.is_magnitude and not in_air else 0):
        sigma = np.median(std / np.sqrt(magnitude_variance(means / sigma, coils)), 0)
    anatomy = ((growth / of_noise) ** 2 - 1) / (_ANATOMY_COARSENESS**2 - 1)
    return np.log([sigma * np.sqrt(1 - anatomy.clip(0, 0.98)), sigma])


def _residual_std(details: np.ndarray) -> np.ndarray:
    """The (patch, volume) noise that a regression of each volume on the others leaves."""
    unit = abs(details).mean((0, 2, 3)).clip(1e-100)
    samples = (details / unit[:, None, None]).reshape(*details.shape[:2], -1)
    covariance = np.tensordot(samples, samples, ((0, 2), (0, 2))) / samples[:, 0].size
    precision = np.linalg.inv(covariance + 1e-6 * np.eye(len(covariance)))
    own = np.diag(precision)
    # The regressors bring their noise along, by the squares of their partial correlations.
    gain = own * np.sqrt((precision**2 / np.outer(own, own)).sum(1))
    return unit * np.sqrt(((precision @ samples) ** 2).mean(2) + 1e-12) / gain


def _nearest_to_common(bounds: np.ndarray) -> np.ndarray:
    """Log levels of mean 0, as equal as the (region, least and most, volume) `bounds` allow."""

    def surest(widths: np.ndarray) -> np.ndarray:
        return widths <= widths.min() + _MIN_GAP

    least, most = bounds.swapaxes(0, 1)
    offsets = np.median((most - most[0])[:, surest((most - least).sum(0))], 1, keepdims=True)
    low, high = (least - offsets).max(0), (most - offsets).min(0)
    low = np.minimum(low, high)  # of two ranges that do not meet, the lower counts
    common = np.quantile(high[surest(high - low)], 0.25, method="lower")
    logs = np.where(high < common, (low + high) / 2, np.maximum(low, common))
    return logs - logs.mean()
