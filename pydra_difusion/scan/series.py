"""A checked series in memory. Files and arrays both become one through `checked_scan`."""

import attrs
import numpy as np
from numpy.typing import ArrayLike

from pydra_difusion.scan.gradients import Gradients, make_gradients
from pydra_difusion.scan.limits import (
    Shape,
    checked_shape,
    empty_series,
    memory_for_error,
    memory_for_residual,
    memory_needed,
    require_series,
    store_volume,
)
from pydra_difusion.scan.phase import looks_like_phase, to_radians
from pydra_difusion.support.errors import refusal
from pydra_difusion.support.machine import require_memory

PHASE_CURE = "Give the magnitude image, and this one as its phase"
_MAX_STRAYS, _STRAY_SHARE = 10, 1e-5  # negative values that a magnitude may have, or that share


@attrs.frozen(eq=False)
class Scan:
    """An (x, y, z, volume) float32 series with what is known about it."""

    name: str
    data: np.ndarray  # of a complex scan, the magnitude
    gradients: Gradients | None
    mask: np.ndarray | None
    slice_axis: int
    empty: np.ndarray  # per volume: holds nothing but zeros and non-numbers
    signed: bool
    notes: tuple[str, ...]
    is_3d: bool = False  # its sidecar says that the slices were encoded together
    complex_data: np.ndarray | None = None
    phase_source: str | None = None  # the unit of its phase image, or how else it had a phase


def checked_scan(
    name: object,
    data: np.ndarray,
    gradients: Gradients | None,
    mask: np.ndarray | None,
    slice_axis: int,
) -> Scan:
    """Look at every value once, and note what the user should know. `data` may be complex."""
    complex_data = data if np.iscomplexobj(data) else None
    data = data if complex_data is None else abs(data)
    notes = list(gradients.notes) if gradients else []
    empty, missing = np.zeros(data.shape[3], bool), 0
    negative = np.zeros(2, int)  # those of the size of noise, and all
    for index in range(data.shape[3]):
        values = data[..., index].ravel(order="F")
        if not (finite := np.isfinite(values)).all():
            missing += int((~finite).sum())
            values = values[finite]
        empty[index] = not values.any()
        if values.min(initial=0) < 0:
            below = values[values < 0]
            negative += (below > -values.max() / 2).sum(), len(below)
    # Noise puts many small values under zero. A few are strays, as are bright ones that wrapped.
    signed = bool(
        negative[0] > max(_MAX_STRAYS, _STRAY_SHARE * data.size) or negative[1] > 0.01 * data.size
    )
    if negative[1] and not signed:
        notes.append(
            f"This magnitude has {negative[1]} negative value(s), as when bright ones overflow "
            "their type; they were returned as they came."
        )
    if not empty.all() and looks_like_phase(data[..., np.argmin(empty)]):
        raise refusal(name, "looks like a phase image", PHASE_CURE)
    if missing:
        notes.append(f"{missing} values are NaN or infinite; they were returned as they came.")
    if empty.any():
        notes.append(
            f"Volumes {np.flatnonzero(empty).tolist()} (from 0) are empty; "
            "they were passed through unchanged."
        )
    found = Scan(str(name), data, gradients, mask, slice_axis, empty, signed, tuple(notes))
    if complex_data is None:
        return found
    return attrs.evolve(found, complex_data=complex_data, phase_source="complex values")


def with_phase(
    names: tuple[object, object], magnitude: np.ndarray, phase: np.ndarray, unit: object = None
) -> tuple[np.ndarray, str]:
    """The complex series of a `magnitude` and a `phase`, and the unit that the phase was in."""
    if np.nanmin(magnitude, initial=0) < 0:
        cause = f"has negative values, so it is not the magnitude of {names[1]}"
        raise refusal(names[0], cause, "Give the magnitude, or the real and the imaginary part")
    unit = to_radians(names[1], phase, unit)
    if (~np.isfinite(phase) & np.isfinite(magnitude) & (magnitude != 0)).any():
        cause = f"is not a number where {names[0]} has a value"
        raise refusal(names[1], cause, "Convert it again, or denoise the magnitude alone")
    joined = empty_series(magnitude.shape, True)
    for index in range(magnitude.shape[3]):
        with np.errstate(invalid="ignore"):
            joined[..., index] = magnitude[..., index] * np.exp(
                1j * np.nan_to_num(phase[..., index])
            )
    return joined, unit


def from_parts(real: np.ndarray, imaginary: np.ndarray) -> tuple[np.ndarray, str]:
    """The complex series of its two parts, and those words for the sidecar."""
    joined = real.astype(np.complex64, order="F")
    joined.imag = imaginary
    return joined, "real and imaginary parts"


def require_one_phase(name: object, is_complex: bool, phase: object, imaginary: object) -> None:
    """Refuse a scan that is given its phase in two ways."""
    if is_complex + (phase is not None) + (imaginary is not None) > 1:
        cause = "is given a phase in two ways"
        cure = "Give complex values, a magnitude with a phase, or a real and an imaginary part"
        raise refusal(name, cause, cure)


def gives_complex(name: object, output_type: str, is_complex: bool, has_phase: bool) -> bool:
    """Whether a scan's result of this type is complex. One that it cannot give is refused."""
    if output_type in ("real", "complex") and not has_phase:
        cause = f"has no phase, which a {output_type} result needs"
        raise refusal(name, cause, "Give its phase, or leave the output type out")
    return is_complex if output_type == "auto" else output_type == "complex"


def require_scan_memory(
    name: object, shape: Shape, has_phase: bool, error: bool = False, residual: bool = False
) -> None:
    """Refuse a scan that, with all the work that is asked of it, would not fit in memory.

    Ask once, before the work. Later on, what the work holds by then would be counted twice.
    """
    for_error = error * memory_for_error(shape)
    for_residual = residual * memory_for_residual(shape, has_phase)
    require_memory(name, memory_needed(shape, has_phase) + max(for_error, for_residual))


def require_array_memory(
    data: ArrayLike, phase: object, imaginary: object, error: bool = False
) -> None:
    """`require_scan_memory`, for what `scan_from_arrays` is about to be given."""
    array = np.asarray(data)
    has_phase = np.iscomplexobj(array) or phase is not None or imaginary is not None
    require_scan_memory("data", checked_shape("data", array.shape, array.dtype), has_phase, error)


def checked_mask(name: object, values: np.ndarray, grid: tuple[int, ...]) -> np.ndarray:
    """A boolean mask of the shape `grid` with something in it."""
    if values.shape[:3] != tuple(grid) or values.size != np.prod(grid):
        cause = f"has the shape {values.shape} and the scan's volumes have {tuple(grid)}"
        raise refusal(name, cause, "Give one 3D mask on the scan's own grid")
    mask = values.reshape(grid).real > 0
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
    phase: ArrayLike | None = None,
    imaginary: ArrayLike | None = None,
) -> Scan:
    """A scan that owns a copy of `data`."""
    array = np.asarray(data)
    shape = checked_shape("data", array.shape, array.dtype)
    require_series("data", shape)
    require_one_phase("data", np.iscomplexobj(array), phase, imaginary)
    if slice_axis not in (0, 1, 2):
        raise refusal("slice_axis", f"{slice_axis!r} is not a spatial axis", "Give 0, 1 or 2")
    if bvals is None and bvecs is not None:
        raise refusal("bvecs", "has no b-values to go with it", "Give bvals too")
    gradients = None
    if bvals is not None:
        vectors = None if bvecs is None else _numbers("bvecs", bvecs)
        gradients = make_gradients(_numbers("bvals", bvals), vectors, shape[3], b0_threshold)
    inside = None if mask is None else checked_mask("mask", _numbers("mask", mask), shape[:3])
    values, source = series_of("data", array), None
    if phase is not None:
        values, source = with_phase(("data", "phase"), values, _part("phase", phase, shape))
    elif imaginary is not None:
        values, source = from_parts(values, _part("imaginary", imaginary, shape))
    scan = checked_scan("data", values, gradients, inside, slice_axis)
    return attrs.evolve(scan, phase_source=source) if source else scan


def series_of(name: str, values: ArrayLike) -> np.ndarray:
    """A float32 or complex64 copy of an image, with four axes."""
    array = np.asarray(values)
    shape = checked_shape(name, array.shape, array.dtype)
    copy, array = empty_series(shape, np.iscomplexobj(array)), array.reshape(shape)
    for index in range(shape[3]):
        store_volume(name, copy, index, array[..., index])
    return copy


def _part(name: str, values: ArrayLike, shape: Shape) -> np.ndarray:
    part = series_of(name, values)
    if part.shape != shape or np.iscomplexobj(part):
        cause = f"has {part.dtype} values of the shape {part.shape}, and data has the shape {shape}"
        raise refusal(name, cause, "Give real values, one for each of the scan's")
    return part


def _numbers(name: str, values: ArrayLike) -> np.ndarray:
    try:
        return np.array(values, float)
    except (TypeError, ValueError):
        raise refusal(name, "is not an array of numbers", "Load it first") from None
