"""The level and the colour of a scan's noise, measured from the scan alone.

In each small window, the mixes of volumes that hold least signal are learnt from four slices
and then read off two others. Slices have independent noise, so choosing the weakest mixes does
not bias the reading, whatever the noise's colour and however few the volumes. What little
anatomy remains is alike in the two slices, and cancels in their difference.
"""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import attrs
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage
from threadpoolctl import threadpool_limits

from pydra_difusion.archive import read_archive, write_archive
from pydra_difusion.files import PathLike
from pydra_difusion.method.rician import magnitude_variance
from pydra_difusion.method.stack import Stack

WINDOW, STRIDE, REACH = 6, 4, 3  # voxels; the autocorrelation spans ±REACH
_MANY_VOLUMES, _MOST_VOLUMES = 12, 32
_MOST_SHARED = 0.4  # signal that two slices have in common, over their noise
_PADDED = WINDOW + REACH


@attrs.frozen(eq=False)
class Noise:
    """Maps are (slice, row, column), in scanner units."""

    sigma: np.ndarray  # of the Gaussian noise before the magnitude was taken
    spread: np.ndarray  # of the stored values, which is less than σ near the noise floor
    autocorrelation: np.ndarray  # (7, 7), in plane
    slice_correlation: float  # near 0 for raw noise
    looks_raw: bool = True
    doubt: str | None = None  # why the noise could not be told from the signal

    @property
    def warnings(self) -> list[str]:
        """What the user should know about the noise."""
        if self.doubt:
            return [f"The scan was returned unchanged: {self.doubt}."]
        if not self.looks_raw:
            return [
                "The noise does not look raw. If the scan was denoised or resampled already, "
                "denoise the original instead."
            ]
        return []

    def save(self, path: PathLike) -> Path:
        """Store the estimate for later tasks."""
        fields = attrs.asdict(self, recurse=False)
        arrays = {name: fields.pop(name) for name in ("sigma", "spread", "autocorrelation")}
        return write_archive(path, "noise estimate", arrays, fields)


def load_noise(path: PathLike) -> Noise:
    """The inverse of `Noise.save`."""
    arrays, fields = read_archive(path, "noise estimate")
    fields |= arrays
    return Noise(**fields)


class _Windows(NamedTuple):
    """The readings of one pair of slices, each (window row, window column, ...)."""

    spread: np.ndarray  # 0 where nothing could be read
    sigma: np.ndarray
    tissue: np.ndarray
    shared: np.ndarray
    unevenness: np.ndarray
    power: np.ndarray


def estimate_noise(stack: Stack, threads: int = 1) -> Noise:
    """Measure the noise of a scan, or say why that cannot be done."""
    slices, thin = stack.shape[0], stack.shape[0] < 4
    if len(stack.volumes) < 2:
        return _unknown(stack, "it has fewer than two volumes of measurements")
    if min(stack.shape[1:]) < WINDOW * (3 if thin else 1) or not stack.tissue.any():
        return _unknown(stack, "it has too few voxels for its noise to be measured")
    starts = np.arange(slices) if thin else np.unique(np.arange(0, slices, 2).clip(0, slices - 2))
    with threadpool_limits(1), ThreadPoolExecutor(threads) as pool:
        readings = list(pool.map(lambda start: _read_windows(stack, start, thin), starts))
    spread, sigma, tissue, shared, unevenness, power = (
        np.stack(field) for field in zip(*readings, strict=True)
    )
    if not spread.any():
        return _unknown(stack, "no noise could be measured in it")
    used = (spread > 0) & (tissue >= tissue[spread > 0].max() * 0.9)
    # With few volumes, white matter can leave no mix free of signal. Other tissue stands in.
    shared = ndimage.median_filter(shared, 3, mode="nearest")
    least = float(np.quantile(shared[used], 0.25))
    clean = shared <= max(least, _MOST_SHARED)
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
    """Raw noise is each slice's own, dies out within two voxels, and fills all mixes alike.

    Raw scans from Siemens, Philips, Canon and UIH reach 0.11, 0.10 and 1.3 on these three counts.
    """
    far = np.mean([noise.autocorrelation[REACH, -2:], noise.autocorrelation[-2:, REACH]])
    if noise.slice_correlation > 0.45 or (thin and far > 0.25):
        doubt = (
            "its noise cannot be told from its signal; either it has too few volumes, or the noise "
            "does not look raw (already denoised, resampled or noise-free)"
        )
        return attrs.evolve(noise, looks_raw=False, doubt=doubt)
    most_shared = 0.18 if volumes >= _MANY_VOLUMES else 0.4  # with few, anatomy adds to it
    return attrs.evolve(
        noise,
        looks_raw=bool(noise.slice_correlation <= most_shared and far <= 0.2 and unevenness <= 2),
    )


def _unknown(stack: Stack, doubt: str) -> Noise:
    nothing = np.zeros(stack.shape, np.float32)
    return Noise(nothing, nothing, np.pad([[1.0]], REACH), 0.0, doubt=doubt)


def _six_looks(stack: Stack, start: int, thin: bool) -> tuple[np.ndarray, ...]:
    """Values, validity and tissue of the two slices to read, then of those to learn from.

    A scan of under four slices has no others to learn from, so neighbouring windows stand in.
    """
    picks = np.linspace(0, len(stack.volumes) - 1, min(len(stack.volumes), _MOST_VOLUMES))
    volumes = stack.volumes[picks.round().astype(int)]
    if thin:
        shifts = WINDOW * np.array([(0, 0), (0, 1), (0, -1), (1, 0), (-1, 0), (1, 1)])
        planes = stack.read(start, volumes), stack.valid[start], stack.tissue[start]
        return tuple(np.stack([np.roll(p, s, (-2, -1)) for s in shifts]) for p in planes)
    first = np.clip(start - 2, 0, max(stack.shape[0] - 6, 0))
    others = [z for z in range(first, min(first + 6, stack.shape[0])) if z - start not in (0, 1)]
    order = [start, start + 1, *others]
    return (
        np.stack([stack.read(z, volumes) for z in order]),
        stack.valid[order],
        stack.tissue[order],
    )


def _read_windows(stack: Stack, start: int, thin: bool) -> _Windows:
    def windows(array: np.ndarray) -> np.ndarray:
        view = sliding_window_view(array, (WINDOW, WINDOW), (-2, -1))[..., ::STRIDE, ::STRIDE, :, :]
        return np.moveaxis(view, (-4, -3), (0, 1))

    values, valid, tissue = _six_looks(stack, start, thin)
    values = windows((values * valid[:, None]).swapaxes(0, 1))  # (row, column, volume, look, 6, 6)
    both = windows(valid[0] & valid[1])
    ok = (both.mean((2, 3)) > 0.5) & (windows(valid[2:]).mean((2, 3, 4)) > 0.25)
    grid, volumes = ok.shape, values.shape[2]
    found = _Windows(
        np.zeros(grid),
        np.zeros(grid),
        windows(tissue[0] & tissue[1]).mean((2, 3)),
        np.zeros(grid),
        np.ones(grid),
        np.zeros((*grid, _PADDED, _PADDED // 2 + 1), np.float32),
    )
    if not ok.any():
        return found
    values, both = values[ok].astype(float), both[ok][:, None, None]
    count, pixels = len(values), both.sum((1, 2, 3, 4))
    learn = values[:, :, 2:].reshape(count, volumes, -1)
    mixes, further = np.split(
        np.linalg.eigh(learn @ learn.swapaxes(1, 2))[1], np.array([1, 2]) * max(1, volumes // 4), 2
    )[:2]
    pair = (values[:, :, :2] * both).reshape(count, volumes, -1)
    mixed = (mixes.swapaxes(1, 2) @ pair).reshape(count, -1, 2, WINDOW, WINDOW)
    difference = (mixed[:, :, 0] - mixed[:, :, 1]) / np.sqrt(2)
    energy = (difference**2).sum((1, 2, 3)).clip(1e-300)
    spread = np.sqrt(energy / (pixels * mixes.shape[2])) * (energy > 1e-300)
    if volumes >= _MANY_VOLUMES:  # with fewer, the second quarter holds signal
        apart = ((values[:, :, :1] - values[:, :, 1:2]) * both).reshape(count, volumes, -1)
        found.unevenness[ok] = ((further.swapaxes(1, 2) @ apart) ** 2).sum((1, 2)) / (2 * energy)

    sigma = spread.clip(1e-150)
    if not stack.scan.signed:  # Koay and Basser's fixed point
        means, weights = pair.sum(2) / (2 * pixels[:, None]), (mixes**2).mean(2)
        for _ in range(8):
            variance = (weights * magnitude_variance(means / sigma[:, None])).sum(1)
            sigma = spread.clip(1e-150) / np.sqrt(variance)
    found.spread[ok], found.sigma[ok] = spread, sigma * (spread > 0)
    found.shared[ok] = (mixed[:, :, 0] * mixed[:, :, 1]).sum((1, 2, 3)) / energy
    inside = found.tissue[ok] >= 0.9 * found.tissue[ok].max()
    spectrum = np.fft.rfft2(difference[inside], (_PADDED, _PADDED))
    rows, columns = (axis[inside] for axis in np.nonzero(ok))
    found.power[rows, columns] = (abs(spectrum) ** 2).sum(1) / energy[inside, None, None]
    return found


def _autocorrelation(power: np.ndarray) -> np.ndarray:
    lags = np.arange(-REACH, REACH + 1)
    overlap = WINDOW - abs(lags)
    sums = np.fft.irfft2(power.astype(float), (_PADDED, _PADDED))[:, lags[:, None], lags]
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
