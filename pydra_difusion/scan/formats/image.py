"""What the reader of every format gives."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from pathlib import Path

import attrs
import numpy as np

from pydra_difusion.scan.formats.voxels import Voxels
from pydra_difusion.scan.gradients import fsl_to_world
from pydra_difusion.scan.limits import Shape, empty_series, store_volume
from pydra_difusion.support.files import Json


@attrs.frozen(eq=False)
class Image(ABC):
    """A file whose header has been read and found sound. No voxel has been read yet.

    Its x, y and z are the axes as they are stored, from the fastest, in every format. So an array
    and a voxel's indices mean the same for it as for a NIfTI copy of it.
    """

    path: Path
    shape: Shape

    @property
    @abstractmethod
    def affine(self) -> np.ndarray:
        """Voxel indices to world millimetres."""

    @property
    def bvec_affine(self) -> np.ndarray:
        """The affine along whose axes a bvec file of this image lies."""
        return self.affine

    @property
    def bvec_to_stored(self) -> np.ndarray:
        """What takes a bvec file's vectors, as rows, to those of a NIfTI copy of the image."""
        if not spans_space(self.affine):
            return np.eye(3)
        return (fsl_to_world(self.bvec_affine).T @ fsl_to_world(self.affine)).round()

    @property
    def slice_axis(self) -> int:
        """The axis along which slices were acquired: the thick one, or else the third."""
        thick = thick_axis(np.linalg.norm(self.affine[:3, :3], axis=0).tolist())
        return 2 if thick is None else thick

    @property
    @abstractmethod
    def is_complex(self) -> bool:
        """Whether its values are complex."""

    @property
    def files(self) -> list[Path]:
        """`path`, and the second file of a format that keeps header and voxels apart."""
        return [self.path]

    @property
    def metadata(self) -> dict[str, str]:
        """The header's keys and their text. A key that is repeated has a line for each time."""
        return {}

    @property
    def fields(self) -> Json:
        """What the header says of the acquisition, as a BIDS sidecar of a NIfTI copy would."""
        return {}

    @property
    def scanner_table(self) -> np.ndarray | None:
        """A row of x, y, z in scanner axes and b for each volume, if the header holds a table."""
        return None

    @property
    def embedded_gradients(self) -> tuple[np.ndarray, np.ndarray] | None:
        """b-values and (3, volume) vectors in FSL's frame, if the header holds a table."""
        if (table := self.scanner_table) is None:
            return None
        with np.errstate(all="ignore"):
            return table[:, 3], (table[:, :3] @ fsl_to_world(self.affine)).T

    @abstractmethod
    def volumes(self) -> Iterator[np.ndarray]:
        """Each (x, y, z) volume in scanner units."""

    def verify(self) -> None:
        """Read the file to its end, so that damage is found now and not after training."""
        for _ in self.volumes():
            pass

    def read(self) -> np.ndarray:
        """The (x, y, z, volume) array, as float32 or complex64."""
        data = empty_series(self.shape, self.is_complex)
        for index, volume in enumerate(self.volumes()):
            store_volume(self.path, data, index, volume)
        return data


@attrs.frozen(eq=False)
class StoredImage(Image):
    """An image whose voxels are one block in a file."""

    voxels: Voxels
    voxel_to_world: np.ndarray

    @property
    def affine(self) -> np.ndarray:
        return self.voxel_to_world.copy()

    @property
    def is_complex(self) -> bool:
        return self.voxels.dtype.kind == "c"

    @property
    def files(self) -> list[Path]:
        return list(dict.fromkeys([self.path, self.voxels.path]))

    def volumes(self) -> Iterator[np.ndarray]:
        return self.voxels.volumes()

    def verify(self) -> None:
        for _ in self.voxels.planes():
            pass

    def read(self) -> np.ndarray:
        return self.voxels.read()


#: What a new file is modelled on: an image, or only an affine.
Template = Image | np.ndarray


def affine_of(like: Template) -> np.ndarray:
    """The affine that a new file gets."""
    return like.affine if isinstance(like, Image) else np.asarray(like, float)


def as_series(data: np.ndarray) -> np.ndarray:
    """A volume or a series, with four axes."""
    return data.reshape((*data.shape[:3], -1), order="F")


def spans_space(affine: np.ndarray) -> bool:
    """Whether an affine gives three distinct axes, and voxels of a size that can be meant."""
    if not (abs(affine) < 1e9).all():
        return False
    sizes = np.linalg.norm(affine[:3, :3], axis=0)
    return bool(sizes.min() > 1e-9 and abs(np.linalg.det(affine[:3, :3] / sizes)) > 1e-3)


def thick_axis(spacings: list[float]) -> int | None:
    """The axis across which square pixels are thicker than wide, if there is one."""
    least, middle, most = sorted(spacings)
    is_thick = math.isclose(least, middle, rel_tol=0.001) and most > 1.05 * middle
    return spacings.index(most) if is_thick else None
