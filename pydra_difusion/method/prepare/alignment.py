"""Moving volumes onto each other for denoising, and moving what was removed back.

A motion is (axis, 4): along each axis, a shift in voxels and its slope along the three axes, about
the centre of the grid. That covers rotation, and the shear and stretch of eddy currents. It is
carried out one axis at a time by periodic sinc interpolation. That is orthogonal, so it leaves the
noise as it was, and can be undone exactly.
"""

import numpy as np
from scipy import fft, ndimage

_MARGIN = 3  # voxels of padding beyond the largest shift
_NEGLIGIBLE = 0.01  # voxels
_COARSE = (0, 1.0, 1.0)  # the blur, in voxels, that leaves anatomy and a twelfth of the noise


def displacement(motion: np.ndarray, places: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """How far the anatomy of (axis, voxel) `places` has moved, as (axis, voxel)."""
    return motion[:, :1] + motion[:, 1:] @ (places - (np.array(shape)[:, None] - 1) / 2)


def align(volume: np.ndarray, motion: np.ndarray) -> np.ndarray:
    """A (slice, row, column) volume with its `motion` undone.

    Periodic interpolation would ring where the grid cuts through the head, so the coarse part of
    the image, which holds next to none of its noise, is moved with mirrored edges.
    """
    coarse = ndimage.gaussian_filter(volume, _COARSE, truncate=3)
    return interpolate(coarse, motion) + _move(volume - coarse, motion)


def unalign(residual: np.ndarray, motion: np.ndarray) -> np.ndarray:
    """Noise that was removed from an aligned volume, back in the volume's own place."""
    for axis in reversed(range(3)):
        residual = _stretch(residual, axis, motion[axis, axis + 1], inverse=True)
        residual = _shear(residual, axis, -motion[axis])
    return residual


def interpolate(volume: np.ndarray, motion: np.ndarray) -> np.ndarray:
    """A volume with its `motion` undone, and mirrored at its edges."""
    reach = abs(motion[:, 0]) + abs(motion[:, 1:]) @ np.array(volume.shape) / 2
    margins = [_margin(size, int(far)) for size, far in zip(volume.shape, reach, strict=True)]
    moved = _move(np.pad(volume, [(n, n) for n in margins], "symmetric"), motion)
    return moved[tuple(slice(n, -n) for n in margins)]


class HoleFiller:
    """Gives each voxel that was not measured the value of the nearest that was, in its slice.

    A scanner's mask stands still while the head moves, so its edge must not be moved with it.
    """

    def __init__(self, valid: np.ndarray) -> None:
        self.holes = ~valid
        nearest = ndimage.distance_transform_edt(
            self.holes, (valid.size, 1, 1), return_distances=False, return_indices=True
        )
        self.sources = tuple(nearest[:, self.holes])

    def __call__(self, volume: np.ndarray) -> np.ndarray:
        filled = np.array(volume, np.float32, order="C")
        filled[self.holes] = volume[self.sources]
        return filled


def _margin(size: int, reach: int) -> int:
    """Enough padding on both sides, and a length that the FFT takes quickly if one is near."""
    margins = range(reach + _MARGIN, reach + 3 * _MARGIN)
    return next((n for n in margins if fft.next_fast_len(size + 2 * n) == size + 2 * n), margins[0])


def _move(volume: np.ndarray, motion: np.ndarray) -> np.ndarray:
    for axis in range(3):
        volume = _stretch(_shear(volume, axis, motion[axis]), axis, motion[axis, axis + 1])
    return volume


def _shear(volume: np.ndarray, axis: int, motion: np.ndarray) -> np.ndarray:
    """Each line along `axis`, read at the offset that the other two axes give it."""
    first, second = (
        _along(motion[other + 1] * _centred(volume.shape[other]), other)
        for other in sorted({0, 1, 2} - {axis})
    )
    first = first + motion[0]
    if abs(first).max() + abs(second).max() < _NEGLIGIBLE:
        return volume
    size = volume.shape[axis]
    frequencies = fft.rfftfreq(size)
    frequencies[frequencies == 0.5] = 0  # the highest has no phase to turn
    spectrum = fft.rfft(volume, axis=axis)
    for shift in (first, second):
        spectrum *= np.exp(2j * np.pi * shift * _along(frequencies, axis)).astype(np.complex64)
    return fft.irfft(spectrum, size, axis)


def _stretch(volume: np.ndarray, axis: int, slope: float, inverse: bool = False) -> np.ndarray:
    size = volume.shape[axis]
    if abs(slope) * size / 2 < _NEGLIGIBLE:
        return volume
    distance = ((1 + slope) * _centred(size))[:, None] - _centred(size)
    distance = (distance + size / 2) % size - size / 2
    sinc = np.sinc(distance) / np.sinc(distance / size)
    left, _, right = np.linalg.svd(sinc if size % 2 else sinc * np.cos(np.pi * distance / size))
    matrix = (left @ right).astype(np.float32)  # the nearest orthogonal one
    return np.moveaxis(np.tensordot(matrix.T if inverse else matrix, volume, (1, axis)), 0, axis)


def _centred(size: int) -> np.ndarray:
    return np.arange(size) - (size - 1) / 2


def _along(values: np.ndarray, axis: int) -> np.ndarray:
    return values.reshape([-1 if each == axis else 1 for each in range(3)])
