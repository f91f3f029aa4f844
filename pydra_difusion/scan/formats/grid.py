"""Images that share their voxels, in whatever order each one stores them."""

import itertools
from collections.abc import Iterator
from pathlib import Path

import attrs
import numpy as np
from nibabel.orientations import apply_orientation, inv_ornt_aff, io_orientation

from pydra_difusion.scan.formats.image import Image, spans_space
from pydra_difusion.support.errors import refusal


@attrs.frozen(eq=False)
class Reoriented(Image):
    """An image with its axes exchanged or reversed. No value is interpolated."""

    original: Image
    orientation: np.ndarray  # nibabel's: for each original axis, its new place and its sign

    @property
    def affine(self) -> np.ndarray:
        return self.original.affine @ inv_ornt_aff(self.orientation, self.original.shape[:3])

    @property
    def slice_axis(self) -> int:
        return int(self.orientation[self.original.slice_axis, 0])

    @property
    def is_complex(self) -> bool:
        return self.original.is_complex

    @property
    def files(self) -> list[Path]:
        return self.original.files

    @property
    def metadata(self) -> dict[str, str]:
        return self.original.metadata

    @property
    def scanner_table(self) -> np.ndarray | None:
        return self.original.scanner_table

    def volumes(self) -> Iterator[np.ndarray]:
        return (apply_orientation(volume, self.orientation) for volume in self.original.volumes())

    def verify(self) -> None:
        self.original.verify()


def on_grid_of(image: Image, scan: Image, cure: str = "Give one on the scan's own grid") -> Image:
    """`image` with the axes of `scan`, unless its voxels are not those of `scan`."""
    turned = _with_axes_of(image, scan)
    if turned.shape[:3] != scan.shape[:3]:
        cause = f"has {turned.shape[:3]} voxels and {scan.path.name} has {scan.shape[:3]}"
        raise refusal(image.path, cause, cure)
    voxel = np.nan_to_num(np.linalg.norm(scan.affine[:3, :3], axis=0).min())
    if not np.allclose(turned.affine, scan.affine, rtol=0, atol=0.01 * voxel, equal_nan=True):
        corners = np.array(list(itertools.product(*((0, n - 1) for n in scan.shape[:3]), [1])))
        apart = np.linalg.norm(corners @ (turned.affine - scan.affine).T, axis=1).max()
        cause = f"lies elsewhere in space than {scan.path.name}, by up to {apart:.2g} mm"
        raise refusal(image.path, cause, cure)
    return turned


def _with_axes_of(image: Image, scan: Image) -> Image:
    if not (spans_space(image.affine) and spans_space(scan.affine)):
        return image
    orientation = io_orientation(np.linalg.solve(scan.affine, image.affine))
    if np.isnan(orientation).any() or (orientation == io_orientation(np.eye(4))).all():
        return image
    x, y, z = (image.shape[axis] for axis in np.argsort(orientation[:, 0]))
    return Reoriented(image.path, (x, y, z, image.shape[3]), image, orientation)
