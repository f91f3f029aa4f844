"""One lazy image for every format, and its reorientation to the grid of another."""

import itertools
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Self

import attrs
import numpy as np
from nibabel.affines import voxel_sizes
from nibabel.orientations import apply_orientation, inv_ornt_aff, io_orientation
from numpy.typing import ArrayLike

from pydra_difusion.scan.formats.voxels import VolumeOrder, Voxels, overflow_errors
from pydra_difusion.scan.limits import Shape, checked_shape, empty_series
from pydra_difusion.support.errors import InputError
from pydra_difusion.support.files import Json, PathLike
from pydra_difusion.support.machine import require_memory

#: The nibabel orientation that changes nothing: a row of index and sign for each axis.
SAME_AXES = io_orientation(np.eye(4))


@attrs.frozen(eq=False)
class Image:
    """A checked header, and a way to read the voxels.

    In every format x, y and z are the axes as stored, from the fastest. So an array and a voxel's
    indices mean the same for this image as for a NIfTI copy of it.
    """

    path: Path
    shape: Shape
    affine: np.ndarray
    is_complex: bool
    #: Yields the volumes in scanner units, or for another `order` the blocks that it describes.
    read_blocks: Callable[[], Iterator[np.ndarray]]
    order: VolumeOrder = VolumeOrder()
    files: tuple[Path, ...] = ()  # those of its header and its voxels
    slice_axis: int = 2
    header: Any = None  # the format's own record, which its writer takes as a template
    metadata: dict[str, str] = attrs.Factory(dict)  # the header's keys, as text
    fields: Json = attrs.Factory(dict)  # the same, as the BIDS sidecar of a NIfTI copy
    parse_table: Callable[[], np.ndarray | None] = lambda: None
    #: Takes the rows of a bvec file of this image to those of a NIfTI copy.
    bvec_to_stored: np.ndarray = np.eye(3)

    @classmethod
    def from_voxels(
        cls,
        path: Path,
        voxels: Voxels,
        affine: np.ndarray,
        slice_axis: int | None = None,
        **others: Any,
    ) -> Self:
        """Make the image of a file. Its slices default to the thick axis, else the third."""
        if slice_axis is None:
            slice_axis = thick_axis(voxel_sizes(affine), default=2)
        is_complex = voxels.dtype.kind == "c"
        storage = voxels.blocks, voxels.order, (path, voxels.path)
        return cls(path, voxels.shape, affine, is_complex, *storage, slice_axis, **others)

    @classmethod
    def from_array(cls, name: PathLike, data: ArrayLike, affine: np.ndarray = np.eye(4)) -> Self:
        """Wrap a volume or a series in memory, without a copy."""
        array = np.asarray(data)
        shape = checked_shape(name, array.shape, array.dtype)
        volumes = VolumeOrder().blocks(array.reshape(shape))
        return cls(Path(name), shape, affine, np.iscomplexobj(array), lambda: iter(volumes))

    @property
    def scanner_table(self) -> np.ndarray | None:
        """The header's gradient table, if any: rows of x, y, z in scanner axes, and b."""
        try:
            with np.errstate(all="ignore"):
                return self.parse_table()
        except ValueError as error:
            cause = f"has an unsupported or damaged gradient table ({str(error)[:80]})"
            raise InputError(self.path, cause, "Give the table with --bval and --bvec") from None

    def volumes(self) -> Iterator[np.ndarray]:
        """Yield each (x, y, z) volume. Interleaved volumes must all be read first."""
        if self.order == VolumeOrder():
            return self.read_blocks()
        require_memory(self.path, math.prod(self.shape) * (8 if self.is_complex else 4))
        return iter(np.moveaxis(self.read(), 3, 0))

    def verify(self) -> None:
        """Read the file to its end, so that damage is found now and not after training."""
        for _ in self.read_blocks():
            pass

    def read(self) -> np.ndarray:
        """Return the (x, y, z, volume) array, as float32 or complex64."""
        data = empty_series(self.shape, self.is_complex)
        for index, block in enumerate(self.read_blocks()):
            with overflow_errors(self.path):
                self.order.blocks(data)[index] = block
        return data

    def with_volumes(self, volumes: Callable[[], Iterator[np.ndarray]], **changes: Any) -> Self:
        """Return an image of other `volumes`, which this one's header no longer describes."""
        return attrs.evolve(self, read_blocks=volumes, order=VolumeOrder(), header=None, **changes)


def on_grid_of(image: Image, scan: Image, hint: str = "Give one on the scan's own grid") -> Image:
    """Reorient `image` to the axes of `scan`. Refuse it if its voxels are not those of `scan`."""
    orientation = relative_orientation(image, scan)
    if (orientation != SAME_AXES).any():
        image = _reoriented(image, orientation)
    if image.shape[:3] != scan.shape[:3]:
        cause = f"has {image.shape[:3]} voxels and {scan.path.name} has {scan.shape[:3]}"
        raise InputError(image.path, cause, hint)
    tolerance = 0.01 * np.nan_to_num(voxel_sizes(scan.affine).min())
    if not np.allclose(image.affine, scan.affine, rtol=0, atol=tolerance, equal_nan=True):
        corners = np.array(list(itertools.product(*((0, n - 1) for n in scan.shape[:3]), [1])))
        distance = np.linalg.norm(corners @ (image.affine - scan.affine).T, axis=1).max()
        cause = f"lies elsewhere in space than {scan.path.name}, by up to {distance:.2g} mm"
        raise InputError(image.path, cause, hint)
    return image


def relative_orientation(image: Image, scan: Image) -> np.ndarray:
    """Return the nibabel orientation that takes the axes of `image` to those of `scan`."""
    if spans_space(image.affine) and spans_space(scan.affine):
        orientation = io_orientation(np.linalg.solve(scan.affine, image.affine))
        if not np.isnan(orientation).any():
            return orientation
    return SAME_AXES


def spans_space(affine: np.ndarray) -> bool:
    """Whether an affine has three independent axes, and plausible voxel sizes."""
    if not (abs(affine) < 1e9).all():
        return False
    sizes = np.linalg.norm(affine[:3, :3], axis=0)
    return bool(sizes.min() > 1e-9 and abs(np.linalg.det(affine[:3, :3] / sizes)) > 1e-3)


def require_axes(affine: np.ndarray) -> None:
    """Reject, while a header is parsed, an affine that does not span space."""
    if not spans_space(affine):
        raise ValueError("its axes do not span space")


def thick_axis(sizes: np.ndarray, default: int) -> int:
    """Return the axis across which square pixels are thicker than wide, or else `default`."""
    least, middle, most = sorted(sizes)
    is_thick = math.isclose(least, middle, rel_tol=0.001) and most > 1.05 * middle
    return int(sizes.argmax()) if is_thick else default


def _reoriented(image: Image, orientation: np.ndarray) -> Image:
    return image.with_volumes(
        lambda: (apply_orientation(volume, orientation) for volume in image.volumes()),
        shape=(*(image.shape[axis] for axis in orientation[:, 0].argsort()), image.shape[3]),
        affine=image.affine @ inv_ornt_aff(orientation, image.shape[:3]),
        slice_axis=int(orientation[image.slice_axis, 0]),
    )
