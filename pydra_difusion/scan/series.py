"""A checked series in memory. Files and arrays both become one through `checked_scan`."""

import attrs
import numpy as np
from numpy.typing import ArrayLike

from pydra_difusion.errors import refusal
from pydra_difusion.machine import require_memory
from pydra_difusion.scan.formats.image import store_volume
from pydra_difusion.scan.gradients import Gradients, make_gradients
from pydra_difusion.scan.limits import checked_shape, memory_needed, require_series

PHASE_CURE = "Give the magnitude image"


@attrs.frozen(eq=False)
class Scan:
    """An (x, y, z, volume) float32 series with what is known about it."""

    name: str
    data: np.ndarray
    gradients: Gradients | None
    mask: np.ndarray | None
    slice_axis: int
    empty: np.ndarray  # per volume: holds nothing but zeros and non-numbers
    signed: bool
    notes: tuple[str, ...]


def checked_scan(
    name: object,
    data: np.ndarray,
    gradients: Gradients | None,
    mask: np.ndarray | None,
    slice_axis: int,
) -> Scan:
    """Look at every value once, and note what the user should know."""
    notes = list(gradients.notes) if gradients else []
    empty, missing, signed = np.zeros(data.shape[3], bool), 0, False
    for index in range(data.shape[3]):
        values = data[..., index].ravel(order="F")
        if not (finite := np.isfinite(values)).all():
            missing += int((~finite).sum())
            values = values[finite]
        empty[index] = not values.any()
        signed |= bool(values.min(initial=0) < 0)
    if not empty.all() and _is_phase(data[..., np.argmin(empty)]):
        raise refusal(name, "looks like a phase image", PHASE_CURE)
    if missing:
        notes.append(f"{missing} values are NaN or infinite; they were returned as they came.")
    if empty.any():
        notes.append(
            f"Volumes {np.flatnonzero(empty).tolist()} (from 0) are empty; "
            "they were passed through unchanged."
        )
    return Scan(str(name), data, gradients, mask, slice_axis, empty, signed, tuple(notes))


def checked_mask(name: object, values: np.ndarray, grid: tuple[int, ...]) -> np.ndarray:
    """A boolean mask of the shape `grid` with something in it."""
    if values.shape[:3] != tuple(grid) or values.size != np.prod(grid):
        cause = f"has the shape {values.shape} and the scan's volumes have {tuple(grid)}"
        raise refusal(name, cause, "Give one 3D mask on the scan's own grid")
    mask = values.reshape(grid) > 0
    if not mask.any():
        raise refusal(name, "is an empty mask", "Give one that covers some tissue")
    return mask


def scan_from_arrays(
    data: ArrayLike,
    bvals: ArrayLike | None,
    bvecs: ArrayLike | None,
    mask: ArrayLike | None,
    slice_axis: int,
    b0_threshold: float,
) -> Scan:
    """A scan that owns a float32 copy of `data`."""
    array = np.asarray(data)
    shape = checked_shape("data", array.shape, array.dtype)
    require_series("data", shape)
    if array.dtype.kind == "c":
        raise refusal("data", "holds complex values", "Give the magnitude or the real part")
    if slice_axis not in (0, 1, 2):
        raise refusal("slice_axis", f"{slice_axis!r} is not a spatial axis", "Give 0, 1 or 2")
    if bvals is None and bvecs is not None:
        raise refusal("bvecs", "has no b-values to go with it", "Give bvals too")
    gradients = None
    if bvals is not None:
        vectors = None if bvecs is None else _numbers("bvecs", bvecs)
        gradients = make_gradients(_numbers("bvals", bvals), vectors, shape[3], b0_threshold)
    inside = None if mask is None else checked_mask("mask", _numbers("mask", mask), shape[:3])
    require_memory("data", memory_needed(shape))
    copy, array = np.empty(shape, np.float32, order="F"), array.reshape(shape)
    for index in range(shape[3]):
        store_volume("data", copy, index, array[..., index])
    return checked_scan("data", copy, gradients, inside, slice_axis)


def _numbers(name: str, values: ArrayLike) -> np.ndarray:
    try:
        return np.array(values, float)
    except (TypeError, ValueError):
        raise refusal(name, "is not an array of numbers", "Load it first") from None


def _is_phase(volume: np.ndarray) -> bool:
    """Whether values fill one of the ranges in which scanners store a full turn, to both ends."""
    values = volume[np.isfinite(volume) & (volume != 0)]
    for low, high in ((-np.pi, np.pi), (0, 2 * np.pi), (-4096, 4096), (0, 4096), (-3142, 3142)):
        margin = 0.01 * (high - low)
        if values.size > 200 and max(abs(values.min() - low), abs(values.max() - high)) < margin:
            fractions = np.histogram(values, 8, (low, high))[0] / values.size
            if fractions.min() > 0.03 and fractions[0] < 2 * fractions[-1]:
                return True
    return False
