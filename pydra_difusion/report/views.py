"""Which slice of a scan is shown, and in which orientation."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
from nibabel.affines import voxel_sizes
from nibabel.orientations import apply_orientation, io_orientation
from nibabel.volumeutils import shape_zoom_affine

from pydra_difusion.scan.formats import Image
from pydra_difusion.scan.formats.image import spans_space
from pydra_difusion.scan.source import Source

_MAX_CACHED_VALUES = 40_000_000  # of one series; a larger one is read again for each pass


class Volumes:
    """The (x, y, z) volumes of an image as finite float32, for several passes."""

    def __init__(self, image: Image) -> None:
        self.image = image
        self.cache = list(self._read()) if math.prod(image.shape) <= _MAX_CACHED_VALUES else None

    def __iter__(self) -> Iterator[np.ndarray]:
        for values in self.as_stored():
            yield values if np.isfinite(values).all() else np.nan_to_num(values, posinf=0, neginf=0)

    def __getitem__(self, index: int) -> np.ndarray:
        return next(itertools.islice(self, index, None))

    def as_stored(self) -> Iterator[np.ndarray]:
        """Yield the volumes with any NaN and infinity left in."""
        return iter(self.cache) if self.cache else self._read()

    def _read(self) -> Iterator[np.ndarray]:
        return (np.asfortranarray(volume, np.float32) for volume in self.image.volumes())


def central_voxel(mask: np.ndarray) -> list[int]:
    """The voxel of a mask that is nearest to its centre. An empty mask counts as a full one."""
    voxels = np.argwhere(mask | ~mask.any())
    return voxels[((voxels - voxels.mean(0)) ** 2).sum(1).argmin()].tolist()


class Viewpoint:
    """One acquired slice through the middle of the tissue, in one strongly weighted volume.

    Arrays and `slice_axis` follow the file's axes. `axis`, which is the slice axis too, and
    `voxel_size` follow RAS+, in which planes are shown.
    """

    def __init__(self, source: Source) -> None:
        self.image = source.image
        self.gradients = source.gradients
        self.slice_axis = source.slice_axis
        self.raw = Volumes(source.image)
        affine = self.image.affine if spans_space(self.image.affine) else np.eye(4)
        # A header that states no orientation is read with this affine, and conversions keep it.
        made_up = shape_zoom_affine(self.image.shape[:3], voxel_sizes(affine), x_flip=True)
        self.is_oriented = spans_space(self.image.affine) and not np.allclose(affine, made_up)
        self.orientation = io_orientation(affine)
        self.voxel_size = voxel_sizes(affine)[np.argsort(self.orientation[:, 0])]
        self.axis = int(self.orientation[self.slice_axis, 0])
        shells = self.gradients.shells if self.gradients else []
        self.volume = int(shells[-1][0]) if shells else self.image.shape[3] - 1
        total = sum(volume.astype(float) for volume in self.raw)
        self.mean = np.abs(total) / self.image.shape[3]
        self.robust_max = float(np.percentile(self.mean, 99))
        self.tissue = self.mean >= 0.25 * self.robust_max
        self.head = self.mean >= 0.15 * self.robust_max  # with scalp, and tissue far from the coil
        self.middle_slice = central_voxel(self.tissue)[self.slice_axis]

    def to_ras(self, volume: np.ndarray) -> np.ndarray:
        """Reorient an (x, y, z) volume to RAS+."""
        return apply_orientation(volume, self.orientation)

    def plane(self, volume: np.ndarray, slice_index: int | None = None) -> np.ndarray:
        """The shown slice of an (x, y, z) volume, or the one with this index in the file."""
        if slice_index is None:
            slice_index = self.middle_slice
        return self.to_ras(volume.take([slice_index], self.slice_axis)).take(0, self.axis)

    def edge_letters(self, axis: int) -> str:
        """The anatomical letters at the left, right, bottom and top of a plane across `axis`."""
        return "".join(np.delete(["LR", "PA", "IS"], axis)) if self.is_oriented else ""

    def width_over_height(self, axis: int) -> float:
        """The proportions of a whole plane across `axis`."""
        width, height = np.delete(self.voxel_size * self.to_ras(self.mean).shape, axis)
        return float(width / height)

    def aspect(self, axis: int) -> float:
        """The height over the width of a pixel in a plane across `axis`."""
        width, height = np.delete(self.voxel_size, axis)
        return float(height / width)
