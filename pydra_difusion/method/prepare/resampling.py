"""Moving a (slice, row, column) volume by sinc interpolation, and blurring it.

A motion is (axis, 4): along each axis, a shift in voxels and its slope along the three axes, about
the centre of the grid. That covers rotation, and the shear and stretch of eddy currents. It is
carried out one axis at a time. On a periodic grid that is orthogonal, so it leaves the noise as it
was, and can be undone exactly.

All of it is done by products of matrices. For sides of up to some hundred voxels that is faster
than an FFT or a filter, and padding and stretching then cost no pass of their own.
"""

from functools import lru_cache

import numpy as np
from scipy import ndimage

_MARGIN = 5  # voxels of padding beyond the largest shift
_NEGLIGIBLE = 0.01  # voxels
_BLUR_REACH = 4  # widths
_IN_CACHE = 2**18  # values that are blurred at a time
_BLOCK = 24  # voxels that one product blurs; the rest of their matrix is zeros


def align(volume: np.ndarray, motion: np.ndarray) -> np.ndarray:
    """A volume with its `motion` undone, and its noise as it was.

    Periodic interpolation would ring where the grid cuts through the head, so the coarse part of
    the image, which holds next to none of its noise, is moved with mirrored edges. That part fits
    on a grid of half as many rows and columns.
    """
    (rows_down, rows_up), (columns_down, columns_up) = map(_half_grid, volume.shape[1:])
    coarse = rows_down @ volume @ columns_down.T
    scale = np.divide(coarse.shape, volume.shape)
    moved = interpolate(coarse, scale[:, None] * motion / np.r_[1, scale])
    fine = rows_up @ coarse @ columns_up.T
    aligned = _move(np.subtract(volume, fine, out=fine), motion, (0, 0, 0))
    aligned += rows_up @ moved @ columns_up.T
    return aligned


def interpolate(volume: np.ndarray, motion: np.ndarray) -> np.ndarray:
    """A volume with its `motion` undone, and mirrored at its edges."""
    reach = abs(motion[:, 0]) + abs(motion[:, 1:]) @ np.array(volume.shape) / 2
    return _move(volume, motion, tuple(int(far) + _MARGIN for far in reach))


def unalign(residual: np.ndarray, motion: np.ndarray) -> np.ndarray:
    """Noise that was removed from an aligned volume, back in the volume's own place."""
    shape = residual.shape
    for axis in (2, 1, 0):  # each is last when its turn comes, and is then put first
        size = shape[axis]
        analysis, synthesis = _fourier(size, 0)
        analysis = _stretch(size, 0, motion[axis, axis + 1]).T @ analysis
        spectra = residual.reshape(-1, size) @ analysis
        _shift(spectra, shape, axis, -motion[axis], size)
        residual = synthesis.T @ spectra.T
    return residual.reshape(shape)


def blur(images: np.ndarray, width: float) -> np.ndarray:
    """Gaussian blur along the last two axes."""
    rows, columns = images.shape[-2:]
    planes, count = images.reshape(-1, rows, columns), max(1, _IN_CACHE // (rows * columns))
    blurred = np.empty(planes.shape, np.result_type(planes, np.float32))
    for some in (slice(first, first + count) for first in range(0, len(planes), count)):
        lines = planes[some].reshape(-1, columns)
        across = np.empty(lines.shape, blurred.dtype)
        for block, near, weights in _blur_blocks(columns, width):
            np.matmul(lines[:, near], weights.T, out=across[:, block])
        for block, near, weights in _blur_blocks(rows, width):
            np.matmul(weights, across.reshape(-1, rows, columns)[:, near], out=blurred[some, block])
    return blurred.reshape(images.shape)


@lru_cache(maxsize=32)
def blur_matrix(size: int, width: float) -> np.ndarray:
    """Gaussian blur along one axis."""
    distance = abs(np.arange(size)[:, None] - np.arange(size)) / width
    weights = np.exp(-0.5 * distance.clip(None, _BLUR_REACH) ** 2) * (distance < _BLUR_REACH)
    return (weights / weights.sum(1, keepdims=True)).astype(np.float32)


class HoleFiller:
    """Gives each voxel that was not measured the value of the nearest that was, in its slice.

    A scanner's mask stands still while the head moves, so its edge must not be moved with it.
    """

    def __init__(self, valid: np.ndarray) -> None:
        self._sources = None
        if not valid.all():
            nearest = ndimage.distance_transform_edt(
                ~valid, (valid.size, 1, 1), return_distances=False, return_indices=True
            )
            self._sources = np.ravel_multi_index(tuple(nearest), valid.shape).astype(np.int32)

    def __call__(self, volume: np.ndarray, slices: slice = slice(None)) -> np.ndarray:
        """These `slices` of a volume. The result may be a view of it."""
        if self._sources is None:
            return np.ascontiguousarray(volume[slices])
        return volume.take(self._sources[slices])


@lru_cache(maxsize=32)
def _blur_blocks(size: int, width: float) -> list[tuple[slice, slice, np.ndarray]]:
    """Each block of a line, the voxels near it, and their part of the `blur_matrix`."""
    blocks, reach = [], int(_BLUR_REACH * width)
    for start in range(0, size, _BLOCK):
        block, near = np.s_[start : start + _BLOCK, max(start - reach, 0) : start + _BLOCK + reach]
        blocks.append((block, near, blur_matrix(size, width)[block, near].copy()))
    return blocks


@lru_cache(maxsize=32)
def _half_grid(size: int) -> tuple[np.ndarray, np.ndarray]:
    """From a line to its coarse part on half as many voxels, by the cosine transform, and back."""
    half = (size + 1) // 2
    up = _cosines(size)[:half].T @ _cosines(half) * (size / half) ** 0.5
    taper = np.cos(np.pi / 2 * np.arange(half) / half)[:, None] ** 2  # leaves 4% of the noise
    down = _cosines(half).T @ (taper * _cosines(size)[:half]) * (half / size) ** 0.5
    return down.astype(np.float32), up.astype(np.float32)


def _cosines(size: int) -> np.ndarray:
    waves = np.cos(np.pi * np.outer(np.arange(size), np.arange(size) + 0.5) / size)
    return waves / np.linalg.norm(waves, axis=1, keepdims=True)


def _move(volume: np.ndarray, motion: np.ndarray, margins: tuple[int, ...]) -> np.ndarray:
    shape = volume.shape
    for axis, margin in enumerate(margins):  # each is first when its turn comes, and then last
        size = shape[axis]
        analysis, synthesis = _fourier(size, margin)
        spectra = volume.reshape(size, -1).T @ analysis
        _shift(spectra, shape, axis, motion[axis], size + 2 * margin)
        volume = spectra @ (synthesis @ _stretch(size, margin, motion[axis, axis + 1]))
    return volume.reshape(shape)


@lru_cache(maxsize=32)
def _fourier(size: int, margin: int) -> tuple[np.ndarray, np.ndarray]:
    """From a line, mirrored `margin` voxels out, to its spectrum's real and imaginary parts.

    The second matrix leads back to the longer line.
    """
    period = size + 2 * margin
    mirrored = np.pad(np.eye(size), ((0, 0), (margin, margin)), "symmetric")
    if margin:  # its two ends meet, and a step between them would ring
        ends = np.minimum(np.arange(period), np.arange(period)[::-1]) + 0.5
        fade = np.cos(np.pi / 2 * (ends / _MARGIN).clip(0, 1)) ** 2
        mirrored += fade * (mirrored[:, [0, -1]].mean(1, keepdims=True) - mirrored)
    analysis = np.fft.rfft(mirrored).astype(np.complex64).view(np.float32)
    synthesis = np.fft.irfft(np.eye(analysis.shape[1]).view(complex), period)
    return analysis, synthesis.astype(np.float32)


def _shift(
    spectra: np.ndarray, shape: tuple[int, ...], axis: int, motion: np.ndarray, period: int
) -> None:
    """Shift each line along `axis`, in place, by the offset that the other two axes give it."""
    outer, inner = (axis + 1) % 3, (axis + 2) % 3
    frequencies = np.fft.rfftfreq(period)
    frequencies[2 * np.arange(len(frequencies)) == period] = 0  # the highest has no phase to turn
    lines = spectra.view(np.complex64).reshape(shape[outer], shape[inner], -1)
    for offsets in (
        motion[0] + motion[outer + 1] * _centred(shape[outer])[:, None, None],
        motion[inner + 1] * _centred(shape[inner])[:, None],
    ):
        lines *= np.exp(2j * np.pi * offsets * frequencies).astype(np.complex64)


def _stretch(size: int, margin: int, slope: float) -> np.ndarray:
    """The matrix that stretches a line with this `margin`, and cuts the margin off."""
    step = 2 * _NEGLIGIBLE / size  # so that many volumes share one
    return _stretch_matrix(size, margin, step * round(slope / step))


@lru_cache(maxsize=128)
def _stretch_matrix(size: int, margin: int, slope: float) -> np.ndarray:
    period = size + 2 * margin
    if not slope:
        return np.eye(period, size, -margin, np.float32)
    distance = (1 + slope) * _centred(size) - _centred(period)[:, None]
    distance = ((distance + period / 2) % period - period / 2).astype(np.float32)
    sinc = np.sinc(distance) / np.sinc(distance / period)
    sinc = sinc if period % 2 else sinc * np.cos(np.pi * distance / period)
    if margin:
        return sinc
    left, _, right = np.linalg.svd(sinc)
    return left @ right  # the nearest orthogonal one


def _centred(size: int) -> np.ndarray:
    return np.arange(size) - (size - 1) / 2
