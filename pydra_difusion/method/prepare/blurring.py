"""Gaussian blur as products of matrices, which is faster than a filter's pass along each axis."""

from functools import lru_cache

import numpy as np

from pydra_difusion.support.machine import in_cache

_REACH = 4  # widths
_BLOCK = 24  # voxels that one product blurs; the rest of their matrix is zeros


def blur(images: np.ndarray, width: float) -> np.ndarray:
    """Gaussian blur along the last two axes."""
    rows, columns = images.shape[-2:]
    planes = images.reshape(-1, rows, columns)
    blurred = np.empty(planes.shape, np.result_type(planes, np.float32))
    for some in in_cache(planes.shape):
        lines = planes[some].reshape(-1, columns)
        across = np.empty(lines.shape, blurred.dtype)
        for block, near, weights in _blur_blocks(columns, width):
            np.matmul(lines[:, near], weights.T, out=across[:, block])
        for block, near, weights in _blur_blocks(rows, width):
            np.matmul(weights, across.reshape(-1, rows, columns)[:, near], out=blurred[some, block])
    return blurred.reshape(images.shape)


def bound_of_blur(images: np.ndarray, width: float) -> np.ndarray:
    """The most that the `blur` of each of some non-negative `images` reaches, or a little more.

    It is read at every `width`-th voxel, between which not even a point's blur falls by a quarter.
    """
    down, across = (blur_matrix(size, width) for size in images.shape[1:])
    down, across = (np.vstack([each[:: int(width)], each[-1]]) for each in (down, across))
    return (down @ np.tensordot(images, across.T, 1)).max((1, 2)) / 0.75


@lru_cache(maxsize=32)
def blur_matrix(size: int, width: float) -> np.ndarray:
    """Gaussian blur along one axis."""
    distance = abs(np.arange(size)[:, None] - np.arange(size)) / width
    weights = np.exp(-0.5 * distance.clip(None, _REACH) ** 2) * (distance < _REACH)
    return (weights / weights.sum(1, keepdims=True)).astype(np.float32)


@lru_cache(maxsize=32)
def _blur_blocks(size: int, width: float) -> list[tuple[slice, slice, np.ndarray]]:
    """Each block of a line, the voxels near it, and their part of the `blur_matrix`."""
    blocks = []
    reach = int(_REACH * width)
    for start in range(0, size, _BLOCK):
        block, near = np.s_[start : start + _BLOCK, max(start - reach, 0) : start + _BLOCK + reach]
        blocks.append((block, near, blur_matrix(size, width)[block, near].copy()))
    return blocks
