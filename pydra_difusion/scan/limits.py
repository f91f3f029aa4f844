"""The shapes and types that a series may have, and the memory that denoising it takes."""

import math
from collections.abc import Iterable

import numpy as np

from pydra_difusion.support.errors import InputError

MAX_VOLUMES = 4096
MAX_SIDE = 2048
MAX_VOXELS = 2**27
MAX_VALUES = 2**34

Shape = tuple[int, int, int, int]


def checked_shape(source: object, sizes: Iterable[int], dtype: np.dtype) -> Shape:
    """Return `sizes` as (x, y, z, volume). Refuse an image that is too large, or no series."""
    shape = tuple(map(int, sizes))
    if dtype.kind not in "biufc":
        raise InputError(source, f"holds {dtype} values, not intensities", "Give the DWI series")
    size = "×".join(map(str, shape))
    if len(shape) < 3 or min(shape) < 1 or sum(n > 1 for n in shape[3:]) > 1:
        raise InputError(source, f"has the shape ({size})", "Give a series of 3D volumes")
    volumes = math.prod(shape[3:])
    voxels = math.prod(shape[:3])
    for amount, limit, what in (
        (volumes, MAX_VOLUMES, "volumes"),
        (max(shape[:3]), MAX_SIDE, "voxels a side"),
        (voxels, MAX_VOXELS, "voxels a volume"),
        (voxels * volumes, MAX_VALUES, "values"),
    ):
        if amount > limit:
            cause = f"claims the shape {size}, over the limit of {limit:,} {what}"
            raise InputError(source, cause, "Check that the header is sound, or split the image")
    return shape[0], shape[1], shape[2], volumes


def require_series(source: object, shape: Shape) -> None:
    """Refuse a lone volume."""
    if shape[3] < 2:
        cause = "holds one volume, and denoising needs two or more"
        raise InputError(source, cause, "Give the whole 4D series")


def empty_series(shape: Shape, is_complex: bool) -> np.ndarray:
    """Allocate a series in which each volume is contiguous."""
    return np.empty(shape, np.complex64 if is_complex else np.float32, order="F")


def memory_needed(shape: Shape, has_phase: bool = False) -> float:
    """Bytes that denoising takes: the series, its leading components, maps, and one slab.

    A phase takes three more copies of the series. PCA takes eight volume × volume matrices of
    float64, which count only with thousands of volumes.
    """
    voxels = math.prod(shape[:3])
    volumes = shape[3]
    images = (4 if has_phase else 1) * volumes + min(volumes, 64) + 16
    slab = 60 * shape[0] * shape[1] * max(volumes, 100)
    return 4.0 * voxels * images + slab + 64 * volumes**2 + 0.5e9


def memory_for_motion(shape: Shape) -> float:
    """Extra bytes if the head has moved. A job requests them, but is not refused without them."""
    return 2.0 * math.prod(shape)


def memory_for_residual(shape: Shape, has_phase: bool = False) -> float:
    """Extra bytes for the residual, for which the raw series is read again."""
    return 4.0 * math.prod(shape) * (4 if has_phase else 1)


def memory_for_error(shape: Shape, has_phase: bool = False) -> float:
    """Extra bytes for the error and for any number of draws: five copies of the series, or nine."""
    return 4.0 * math.prod(shape) * (9 if has_phase else 5)
