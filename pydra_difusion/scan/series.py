"""A DWI series: a `Source` before its voxels are read, and a `Scan` after.

Files and arrays take the same route, so they get the same checks.
"""

import attrs
import numpy as np
from numpy.typing import ArrayLike

from pydra_difusion.scan.formats import Image
from pydra_difusion.scan.gradients import Gradients, make_gradients
from pydra_difusion.scan.limits import (
    Shape,
    memory_for_error,
    memory_for_residual,
    memory_needed,
    require_series,
)
from pydra_difusion.scan.phase import looks_like_phase, to_radians
from pydra_difusion.support.errors import InputError
from pydra_difusion.support.files import Json
from pydra_difusion.support.machine import require_memory
from pydra_difusion.support.words import counted, name_volumes

PHASE_CURE = "Give the magnitude image, and this one as its phase"
#: A magnitude may have this many small negative values, or this fraction, and not count as signed.
_MAX_NEGATIVES = 10
_MAX_NEGATIVE_FRACTION = 1e-5


@attrs.frozen(eq=False)
class Scan:
    """An (x, y, z, volume) float32 series with what is known about it."""

    name: str
    data: np.ndarray  # of a complex scan, the magnitude
    gradients: Gradients | None
    mask: np.ndarray | None
    slice_axis: int
    empty: np.ndarray  # per volume: holds nothing but zeros, one other constant and non-numbers
    signed: bool
    notes: tuple[str, ...]
    is_3d: bool = False  # its sidecar says that the slices were encoded together
    complex_data: np.ndarray | None = None
    phase_source: str | None = None  # the unit of its phase image, or how else it had a phase


@attrs.frozen(eq=False)
class Source:
    """A scan whose voxels have not been read yet."""

    image: Image
    gradients: Gradients | None
    mask: np.ndarray | None
    slice_axis: int = 2
    is_3d: bool = False
    phase: Image | None = None
    phase_unit: object = None  # as its sidecar states it
    imaginary: Image | None = None
    notes: tuple[str, ...] = ()  # warnings about its sidecars
    fields: Json = attrs.Factory(dict)  # of its acquisition, which its outputs inherit

    def __attrs_post_init__(self) -> None:
        parts = [part for part in (self.phase, self.imaginary) if part]
        if self.image.is_complex + len(parts) > 1:
            hint = "Give complex values, a magnitude with a phase, or a real and an imaginary part"
            raise InputError(self.image.path, "is given a phase in two ways", hint)
        for part in parts:
            if part.is_complex or part.shape != self.image.shape:
                cause = "holds complex values" if part.is_complex else f"has the shape {part.shape}"
                hint = f"Give real values in the scan's shape, {self.image.shape}"
                raise InputError(part.path, cause, hint)

    @property
    def has_phase(self) -> bool:
        """Whether it is complex, in one file or in two."""
        return self.image.is_complex or bool(self.phase or self.imaginary)

    def gives_complex(self, output_type: str) -> bool:
        """Whether its result of this type is complex. A type that it cannot give is refused."""
        return gives_complex(self.image.path, output_type, self.image.is_complex, self.has_phase)

    def load(self) -> Scan:
        """Read the voxels, if they and the work on them fit in memory."""
        require_scan_memory(self.image.path, self.image.shape, self.has_phase)
        return self.read()

    def read(self) -> Scan:
        """Read the voxels, without checking for memory."""
        values, phase_source = self._read_values()
        scan = checked_scan(self.image.path, values, self.gradients, self.mask, self.slice_axis)
        notes = self.notes + scan.notes
        return attrs.evolve(scan, is_3d=self.is_3d, phase_source=phase_source, notes=notes)

    def _read_values(self) -> tuple[np.ndarray, str | None]:
        """Return the real or complex series, and where any phase came from."""
        values = self.image.read()
        if self.imaginary:
            values = values.astype(np.complex64)
            values.imag = self.imaginary.read()
            return values, "real and imaginary parts"
        if not self.phase:
            return values, "complex values" if self.image.is_complex else None
        if np.nanmin(values, initial=0) < 0:
            cause = f"has negative values, so it is not the magnitude of {self.phase.path}"
            hint = "Give the magnitude, or the real and the imaginary part"
            raise InputError(self.image.path, cause, hint)
        phase = self.phase.read()
        unit = to_radians(self.phase.path, phase, self.phase_unit)
        if (~np.isfinite(phase) & np.isfinite(values) & (values != 0)).any():
            cause = f"is not a number where {self.image.path} has a value"
            hint = "Convert it again, or denoise the magnitude alone"
            raise InputError(self.phase.path, cause, hint)
        series = values.astype(np.complex64)
        with np.errstate(invalid="ignore"):
            for index in range(series.shape[3]):
                series[..., index] *= np.exp(1j * np.nan_to_num(phase[..., index]))
        return series, unit


def checked_scan(
    name: object,
    data: np.ndarray,
    gradients: Gradients | None,
    mask: np.ndarray | None,
    slice_axis: int,
) -> Scan:
    """Find empty volumes, and negative and non-finite values, in real or complex `data`."""
    complex_data = data if np.iscomplexobj(data) else None
    data = data if complex_data is None else abs(data)
    notes = list(gradients.notes) if gradients else []
    empty, constant = np.zeros((2, data.shape[3]), bool)
    missing = negative = small_negative = 0
    for index in range(data.shape[3]):
        values = data[..., index].ravel(order="F")
        low, high = values.min(), values.max()
        if not np.isfinite([low, high]).all():
            values = values[finite := np.isfinite(values)]
            missing += (~finite).sum()
            low, high = values.min(initial=0), values.max(initial=0)
        empty[index] = low == high == 0
        # A few values show most images to be no constant.
        constant[index] = all(
            np.isin(part, (0, max(high, 0))).all() for part in (values[::101], values)
        )
        if low < 0:
            below = values[values < 0]
            negative += len(below)
            small_negative += (below > -high / 2).sum()
    if not constant.all():  # among images, a constant is no measurement
        empty = constant
    # Noise puts many small values under zero. A few are outliers, as are bright ones that wrapped.
    allowed = max(_MAX_NEGATIVES, _MAX_NEGATIVE_FRACTION * data.size)
    signed = bool(small_negative > allowed or negative > 0.01 * data.size)
    if negative and not signed:
        notes.append(
            f"This magnitude image has {counted(negative, 'negative value')}, perhaps from an "
            "integer overflow. Such values are passed through unchanged. The rest can be used, "
            "but check how the image was converted."
        )
    if not empty.all() and looks_like_phase(data[..., np.argmin(empty)]):
        raise InputError(name, "looks like a phase image", PHASE_CURE)
    if missing:
        notes.append(
            f"The scan has {counted(missing, 'NaN or infinite value')}. Such values are passed "
            "through unchanged. The rest can be used, so mask them in later steps."
        )
    if empty.any():
        notes.append(
            f"There is no signal in {name_volumes(np.flatnonzero(empty))}. Such empty volumes are "
            "passed through unchanged. The result can be used, but leave them out of model fits."
        )
    scan = Scan(str(name), data, gradients, mask, slice_axis, empty, signed, tuple(notes))
    return attrs.evolve(scan, complex_data=complex_data)


def gives_complex(name: object, output_type: str, is_complex: bool, has_phase: bool) -> bool:
    """Whether a scan's result of this type is complex. A type that it cannot give is refused."""
    if output_type in ("real", "complex") and not has_phase:
        cause = f"has no phase, which a {output_type} result needs"
        raise InputError(name, cause, "Give its phase, or leave the output type out")
    return is_complex if output_type == "auto" else output_type == "complex"


def require_scan_memory(
    name: object, shape: Shape, has_phase: bool, error: bool = False, residual: bool = False
) -> None:
    """Refuse a scan that, with all the work that is asked of it, would not fit in memory.

    Call it once, before the work: later, the memory that is already in use would count twice.
    """
    for_error = error * memory_for_error(shape, has_phase)
    for_residual = residual * memory_for_residual(shape, has_phase)
    require_memory(name, memory_needed(shape, has_phase) + max(for_error, for_residual))


def checked_mask(name: object, values: np.ndarray, grid: tuple[int, ...]) -> np.ndarray:
    """Return a boolean mask. Refuse one that is empty, or not of the shape `grid`."""
    if values.shape[:3] != grid or values.size != np.prod(grid):
        cause = f"has the shape {values.shape} and the scan's volumes have {grid}"
        raise InputError(name, cause, "Give one 3D mask on the scan's own grid")
    mask = values.reshape(grid).real > 0
    if not mask.any():
        raise InputError(name, "is an empty mask", "Give one that covers some tissue")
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
    """Check arrays, and return a scan that owns a copy of `data`."""
    image = Image.from_array("data", data)
    shape = image.shape
    require_series("data", shape)
    if slice_axis not in (0, 1, 2):
        raise InputError("slice_axis", f"{slice_axis!r} is not a spatial axis", "Give 0, 1 or 2")
    if bvals is None and bvecs is not None:
        raise InputError("bvecs", "has no b-values to go with it", "Give bvals too")
    gradients = None
    if bvals is not None:
        vectors = None if bvecs is None else _numbers("bvecs", bvecs)
        gradients = make_gradients(_numbers("bvals", bvals), vectors, shape[3], b0_threshold)
    return Source(
        image,
        gradients,
        None if mask is None else checked_mask("mask", _numbers("mask", mask), shape[:3]),
        slice_axis,
        phase=None if phase is None else Image.from_array("phase", phase),
        imaginary=None if imaginary is None else Image.from_array("imaginary", imaginary),
    ).read()


def series_of(name: str, values: ArrayLike) -> np.ndarray:
    """Return a float32 or complex64 copy of an image, with four axes."""
    return Image.from_array(name, values).read()


def _numbers(name: str, values: ArrayLike) -> np.ndarray:
    try:
        return np.array(values, float)
    except (TypeError, ValueError):
        raise InputError(name, "is not an array of numbers", "Load it first") from None
