"""The level and the colour of a scan's noise, from the readings of its windows."""

from concurrent.futures import ThreadPoolExecutor

import attrs
import numpy as np
from scipy import ndimage
from threadpoolctl import threadpool_limits

from pydra_difusion.method.noise.model import REACH, Noise
from pydra_difusion.method.noise.windows import MANY_VOLUMES, PADDED, STRIDE, WINDOW, read_windows
from pydra_difusion.method.prepare.stack import Stack

_MOST_COMMON = 0.4  # signal that two slices have in common, over their noise


def estimate_noise(stack: Stack, threads: int = 1) -> Noise:
    """Measure the noise of a scan, or say why that cannot be done."""
    slices, thin = stack.shape[0], stack.shape[0] < 4
    if len(stack.volumes) < 2:
        return _unknown(stack, "it has fewer than two volumes of measurements")
    if min(stack.shape[1:]) < WINDOW * (3 if thin else 1) or not stack.tissue.any():
        return _unknown(stack, "it has too few voxels for its noise to be measured")
    starts = np.arange(slices) if thin else np.unique(np.arange(0, slices, 2).clip(0, slices - 2))
    with threadpool_limits(1), ThreadPoolExecutor(threads) as pool:
        readings = list(pool.map(lambda start: read_windows(stack, start, thin), starts))
    spread, sigma, tissue, common, unevenness, power = (
        np.stack(field) for field in zip(*readings, strict=True)
    )
    if not spread.any():
        return _unknown(stack, "no noise could be measured in it")
    used = (spread > 0) & (tissue >= tissue[spread > 0].max() * 0.9)
    # With few volumes, white matter can leave no eigenvector free of signal. Other tissue serves.
    common = ndimage.median_filter(common, 3, mode="nearest")
    least = float(np.quantile(common[used], 0.25))
    clean = common <= max(least, _MOST_COMMON)
    typical, used = float(np.median(unevenness[used])), used & clean
    centres = starts + (0 if thin else 0.5)
    sigma_map, spread_map = (
        _smooth_map(v * clean, used, centres, stack.shape) for v in (sigma, spread)
    )
    if np.median(spread[used]) < 1e-5 * abs(stack.means[stack.volumes]).mean():
        return _unknown(stack, "no noise could be measured in it")
    noise = Noise(sigma_map, spread_map, _autocorrelation(power[used]), least / (1 + abs(least)))
    return _judged(noise, typical, len(stack.volumes), thin)


def _judged(noise: Noise, unevenness: float, volumes: int, thin: bool) -> Noise:
    """Raw noise is each slice's own, dies out within two voxels, and fills all eigenvectors alike.

    Raw scans from Siemens, Philips, Canon and UIH reach 0.11, 0.10 and 1.3 on these three counts.
    """
    far = np.mean([noise.autocorrelation[REACH, -2:], noise.autocorrelation[-2:, REACH]])
    if noise.slice_correlation > 0.45 or (thin and far > 0.25):
        failure = (
            "its noise cannot be told from its signal; either it has too few volumes, or the noise "
            "does not look raw (already denoised, resampled or noise-free)"
        )
        return attrs.evolve(noise, looks_raw=False, failure=failure)
    most_common = 0.18 if volumes >= MANY_VOLUMES else 0.4  # with few, anatomy adds to it
    return attrs.evolve(
        noise,
        looks_raw=bool(noise.slice_correlation <= most_common and far <= 0.2 and unevenness <= 2),
    )


def _unknown(stack: Stack, failure: str) -> Noise:
    nothing = np.zeros(stack.shape, np.float32)
    return Noise(nothing, nothing, np.pad([[1.0]], REACH), 0.0, failure=failure)


def _autocorrelation(power: np.ndarray) -> np.ndarray:
    lags = np.arange(-REACH, REACH + 1)
    overlap = WINDOW - abs(lags)
    sums = np.fft.irfft2(power.astype(float), (PADDED, PADDED))[:, lags[:, None], lags]
    covariance = np.median(sums, 0) / np.outer(overlap, overlap)
    return covariance / covariance[REACH, REACH]


def _smooth_map(
    values: np.ndarray, tissue: np.ndarray, centres: np.ndarray, shape: tuple[int, ...]
) -> np.ndarray:
    nearest = ndimage.distance_transform_edt(
        values == 0, return_distances=False, return_indices=True
    )
    grid = ndimage.median_filter(values[tuple(nearest)], 3, mode="nearest")
    grid = ndimage.gaussian_filter(grid, 0.7, mode="nearest").clip(np.median(values[tissue]) / 5)
    in_plane = [np.arange(n) * STRIDE + (WINDOW - 1) / 2 for n in grid.shape[1:]]
    for size, known in zip(shape, (centres, *in_plane), strict=True):
        weights = [np.interp(np.arange(size), known, one) for one in np.eye(len(known))]
        grid = np.tensordot(grid, weights, (0, 0))
    return grid.astype(np.float32)
