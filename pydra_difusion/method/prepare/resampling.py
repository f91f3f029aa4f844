"""Moving a (slice, row, column) volume by sinc interpolation.

A motion is (axis, 4): along each axis, a shift in voxels and its slope along the three axes, about
the centre of the grid. That covers rotation, and the shear and stretch of eddy currents. It is
carried out one axis at a time. On a periodic grid that is orthogonal, so it leaves the noise as it
was, and can be undone exactly.

Where a line is padded or stretched, its Fourier transform is a product of matrices that does that
too. For sides of up to some hundred voxels, that is faster than a pass for each.
"""

import math
from functools import lru_cache

import numpy as np
from scipy import fft, ndimage

from pydra_difusion.support.machine import in_cache

_MARGIN = 5  # voxels of padding beyond the largest shift
_NEGLIGIBLE = 0.02  # voxels, at the end of a line

#: The slices, rows and columns of a part of a volume.
Box = tuple[slice, ...]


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
    fine = rows_up @ (coarse @ columns_up.T)
    np.subtract(volume, fine, out=fine)
    for axis, size in enumerate(fine.shape):
        synthesis, _ = _stretching(size, _rounded(motion[axis, axis + 1], size))
        _shift_lines(axis, fine, motion[axis], size, synthesis=synthesis)
    fine += rows_up @ (moved @ columns_up.T)
    return fine


def interpolate(volume: np.ndarray, motion: np.ndarray) -> np.ndarray:
    """A volume with its `motion` undone, and mirrored at its edges."""
    moved = np.array(volume, np.float32)
    for axis, distances in enumerate(reach(motion, volume.shape)):
        size = volume.shape[axis]
        margin = math.ceil(max(distances)) + _MARGIN
        stretch = _sinc_stretch(size, margin, motion[axis, axis + 1])
        matrices = _mirrored_analysis(size, margin), _synthesis(size + 2 * margin) @ stretch
        _shift_lines(axis, moved, motion[axis], size + 2 * margin, *matrices)
    return moved


def unalign(residual: np.ndarray, motion: np.ndarray) -> np.ndarray:
    """Noise that was removed from an aligned volume, back in the volume's own place."""
    moved = np.array(residual, np.float32)
    for axis in (2, 1, 0):
        size = moved.shape[axis]
        _, analysis = _stretching(size, _rounded(motion[axis, axis + 1], size))
        _shift_lines(axis, moved, -motion[axis], size, analysis=analysis)
    return moved


def bounding_box(mask: np.ndarray) -> Box:
    """The least part of a volume that holds all of a `mask`."""
    spans = (np.flatnonzero(mask.any(others)) for others in ((1, 2), (0, 2), (0, 1)))
    return tuple(slice(int(span[0]), int(span[-1]) + 1) for span in spans)


def with_room_to_move(head: Box, motion: np.ndarray, shape: tuple[int, ...]) -> Box:
    """The part of a volume of this `shape` in which the `head` moves, widened to suit an FFT.

    It has as much room again, so that what is mirrored at its edges is not the head.
    """
    box = []
    for side, (down, up), most in zip(head, reach(motion, shape), shape, strict=True):
        first = max(side.start - math.ceil(2 * down) - 1, 0)
        end = min(side.stop + math.ceil(2 * up) + 1, most)
        size = min(fft.next_fast_len(end - first), most)
        start = min(max((first + end - size) // 2, 0), most - size)
        box.append(slice(start, start + size))
    return tuple(box)


def motion_in(box: Box, motion: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The `motion` of a volume of this `shape`, as that of a `box` in it."""
    centre = [_centred(size)[side].mean() for side, size in zip(box, shape, strict=True)]
    return np.c_[motion @ [1, *centre], motion[:, 1:]]


class HoleFiller:
    """Gives each voxel that was not measured the value of the nearest that was, in its slice.

    A scanner's mask stands still while the head moves, so its edge must not be moved with it.
    """

    def __init__(self, valid: np.ndarray, slice_axis: int = 0) -> None:
        self._sources = None
        if not valid.all():
            spacing = np.roll([valid.size, 1, 1], slice_axis)
            nearest = ndimage.distance_transform_edt(
                ~valid, spacing, return_distances=False, return_indices=True
            )
            self._sources = np.ravel_multi_index(tuple(nearest), valid.shape).astype(np.int32)

    def __call__(self, volume: np.ndarray, box: Box = ()) -> np.ndarray:
        """A volume, or a `box` in it. The result may be a view of it."""
        if self._sources is None:
            return np.ascontiguousarray(volume[box])
        return volume.take(self._sources[box])


@lru_cache(maxsize=32)
def _half_grid(size: int) -> tuple[np.ndarray, np.ndarray]:
    """From a line to its coarse part on half as many voxels, by the cosine transform, and back."""
    half = (size + 1) // 2
    of_fine, of_coarse = (fft.dct(np.eye(n), axis=0, norm="ortho")[:half] for n in (size, half))
    taper = np.cos(np.pi / 2 * np.arange(half) / half)[:, None] ** 2  # leaves 4% of the noise
    down = of_coarse.T @ (taper * of_fine) * (half / size) ** 0.5
    up = of_fine.T @ of_coarse * (size / half) ** 0.5
    return down.astype(np.float32), up.astype(np.float32)


def _shift_lines(
    axis: int,
    volume: np.ndarray,
    motion: np.ndarray,
    period: int,
    analysis: np.ndarray | None = None,
    synthesis: np.ndarray | None = None,
) -> None:
    """Shift each line along `axis`, in place, by the offset that the other two axes give it.

    The way to its spectrum, and back, is by FFT unless there is a matrix for it.
    """
    lines = np.moveaxis(volume, axis, 2)
    (outer, inner) = np.delete(motion[1:], axis)
    of_planes = _phases(motion[0] + outer * _centred(lines.shape[0]), period)[:, None]
    of_lines = _phases(inner * _centred(lines.shape[1]), period)
    for some in in_cache(lines.shape):
        planes = lines[some]
        spectra = fft.rfft(planes) if analysis is None else (planes @ analysis).view(np.complex64)
        spectra *= of_planes[some]
        spectra *= of_lines
        if synthesis is None:
            planes[:] = fft.irfft(spectra, period)
        else:
            np.matmul(spectra.view(np.float32), synthesis, out=planes)


def _phases(offsets: np.ndarray, period: int) -> np.ndarray:
    """(offset, frequency): what shifts a spectrum by each of the `offsets`."""
    frequencies = fft.rfftfreq(period)
    frequencies[2 * np.arange(len(frequencies)) == period] = 0  # the highest has no phase to turn
    angles = np.outer(offsets, 2 * np.pi * frequencies).astype(np.float32)
    return np.cos(angles) + 1j * np.sin(angles)


def _rounded(slope: float, size: int) -> float:
    """The stretch of a line, rounded so that many volumes share one, and many have none."""
    step = 4 * _NEGLIGIBLE / size
    return step * round(slope / step)


@lru_cache(maxsize=128)
def _stretching(size: int, slope: float) -> tuple[np.ndarray | None, np.ndarray | None]:
    """The matrix from a spectrum's real and imaginary parts to its stretched line, and back."""
    if not slope:
        return None, None
    left, _, right = np.linalg.svd(_sinc_stretch(size, 0, slope))
    stretch = left @ right  # the nearest orthogonal one
    return _synthesis(size) @ stretch, fft.rfft(stretch.T).view(np.float32)


def _sinc_stretch(size: int, margin: int, slope: float) -> np.ndarray:
    """The matrix that stretches a line with this `margin`, and cuts the margin off."""
    period = size + 2 * margin
    distance = (1 + slope) * _centred(size) - _centred(period)[:, None]
    distance = ((distance + period / 2) % period - period / 2).astype(np.float32)
    sinc = np.sinc(distance) / np.sinc(distance / period)
    return sinc if period % 2 else sinc * np.cos(np.pi * distance / period)


@lru_cache(maxsize=32)
def _mirrored_analysis(size: int, margin: int) -> np.ndarray:
    """From a line, mirrored `margin` voxels out, to its spectrum's real and imaginary parts."""
    mirrored = np.pad(np.eye(size), ((0, 0), (margin, margin)), "symmetric")
    places = np.arange(size + 2 * margin)
    from_ends = np.minimum(places, places[::-1]) + 0.5
    fade = np.cos(np.pi / 2 * (from_ends / _MARGIN).clip(0, 1)) ** 2  # a step there would ring
    mirrored += fade * (mirrored[:, [0, -1]].mean(1, keepdims=True) - mirrored)
    return fft.rfft(mirrored.astype(np.float32)).view(np.float32)


@lru_cache(maxsize=32)
def _synthesis(size: int) -> np.ndarray:
    """From a spectrum's real and imaginary parts to its line."""
    return fft.irfft(np.eye(size // 2 * 2 + 2, dtype=np.float32).view(np.complex64), size)


def reach(motion: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """(axis, 2): how far down and how far up any part of a round head that fills the grid moves."""
    by_slopes = np.linalg.norm(motion[:, 1:] * shape, axis=1) / 2
    return np.c_[by_slopes - motion[:, 0], by_slopes + motion[:, 0]].clip(0)


def _centred(size: int) -> np.ndarray:
    return np.arange(size) - (size - 1) / 2
