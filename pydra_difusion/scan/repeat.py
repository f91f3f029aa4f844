"""A second acquisition of a scan, checked as far as headers and tables allow."""

import numpy as np
from nibabel.orientations import io_orientation

from pydra_difusion.scan.formats.image import Image, spans_space
from pydra_difusion.scan.gradients import SHELL_GAP
from pydra_difusion.scan.source import Source, open_scan
from pydra_difusion.support.errors import refusal
from pydra_difusion.support.files import PathLike

_MAX_ANGLE = 15  # degrees; some scanners tilt the table against the slices of each session
_CURE = "Give a second acquisition with the same protocol"


def open_repeat(path: PathLike, scan: Source, b0_threshold: float) -> Image:
    """It may lie elsewhere in the scanner. If it has a table, that must be like the scan's."""
    repeat = open_scan(path, b0_threshold=b0_threshold, lone_volume=True)
    ours, theirs = scan.image, repeat.image
    if theirs.shape != ours.shape:
        raise refusal(
            path, f"has the shape {theirs.shape} and {ours.path.name} {ours.shape}", _CURE
        )
    if spans_space(ours.affine) and spans_space(theirs.affine):
        relative = np.linalg.solve(ours.affine, theirs.affine)
        if (io_orientation(relative) != io_orientation(np.eye(4))).any():
            cause = f"has its axes in another order or sense than {ours.path.name}"
            raise refusal(path, cause, "Store both alike, as with mrconvert -strides")
        sizes = [np.linalg.norm(image.affine[:3, :3], axis=0) for image in (ours, theirs)]
        if not np.allclose(sizes[0], sizes[1], rtol=0.005):
            raise refusal(path, f"has voxels of another size than {ours.path.name}", _CURE)
    table, other = scan.gradients, repeat.gradients
    if table is None or other is None:
        return theirs
    differs = ~np.isclose(other.bvals, table.bvals, rtol=SHELL_GAP / 2) & ~(table.b0 & other.b0)
    if table.bvecs is not None and other.bvecs is not None:
        cosines = abs((table.bvecs * other.bvecs).sum(1))
        differs |= table.weighted & (cosines < np.cos(np.radians(_MAX_ANGLE)))
    if differs.any():
        cause = (
            f"has another b-value or direction than {ours.path.name} in volume {differs.argmax()}"
        )
        raise refusal(path, cause, _CURE)
    return theirs
