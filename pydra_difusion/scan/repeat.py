"""A second acquisition of a scan, checked as far as headers and tables allow."""

import numpy as np
from nibabel.affines import voxel_sizes

from pydra_difusion.scan.formats.image import SAME_AXES, Image, relative_orientation
from pydra_difusion.scan.gradients import SHELL_GAP
from pydra_difusion.scan.source import Source, open_scan
from pydra_difusion.support.errors import InputError
from pydra_difusion.support.files import PathLike

_MAX_ANGLE = 15  # degrees; some scanners tilt the table against the slices of each session
_HINT = "Give a second acquisition with the same protocol"


def open_repeat(path: PathLike, scan: Source, b0_threshold: float) -> Image:
    """Open a repeat of `scan`. It may lie elsewhere, but its grid and any table must match."""
    repeat = open_scan(path, b0_threshold=b0_threshold, lone_volume=True)
    image = repeat.image
    name = scan.image.path.name
    if image.shape != scan.image.shape:
        raise InputError(path, f"has the shape {image.shape} and {name} {scan.image.shape}", _HINT)
    if (relative_orientation(image, scan.image) != SAME_AXES).any():
        cause = f"has its axes in another order or sense than {name}"
        raise InputError(path, cause, "Store both alike, as with mrconvert -strides")
    sizes = voxel_sizes(image.affine), voxel_sizes(scan.image.affine)
    if not np.allclose(*sizes, rtol=0.005, equal_nan=True):
        raise InputError(path, f"has voxels of another size than {name}", _HINT)
    table = scan.gradients
    other = repeat.gradients
    if table is None or other is None:
        return image
    differs = ~np.isclose(other.bvals, table.bvals, rtol=SHELL_GAP / 2) & ~(table.b0 & other.b0)
    if table.bvecs is not None and other.bvecs is not None:
        cosines = abs((table.bvecs * other.bvecs).sum(1))
        differs |= table.weighted & (cosines < np.cos(np.radians(_MAX_ANGLE)))
    if differs.any():
        cause = f"has another b-value or direction than {name} in volume {differs.argmax()}"
        raise InputError(path, cause, _HINT)
    return image
