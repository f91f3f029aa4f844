"""What the reader of every format gives."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from pathlib import Path

import attrs
import numpy as np

from pydra_difusion.errors import refusal
from pydra_difusion.scan.limits import Shape


@attrs.frozen(eq=False)
class Image(ABC):
    """A file whose header has been read and found sound. No voxel has been read yet."""

    path: Path
    shape: Shape

    @property
    @abstractmethod
    def affine(self) -> np.ndarray:
        """Voxel indices to world millimetres."""

    @property
    @abstractmethod
    def slice_axis(self) -> int:
        """The axis along which slices were acquired; the third unless the header says otherwise."""

    @property
    @abstractmethod
    def is_complex(self) -> bool:
        """Whether its values are complex."""

    @property
    def embedded_gradients(self) -> tuple[np.ndarray, np.ndarray] | None:
        """b-values and (3, volume) vectors in FSL's frame, if the header holds a table."""
        return None

    @abstractmethod
    def volumes(self) -> Iterator[np.ndarray]:
        """Each (x, y, z) volume in scanner units."""

    def verify(self) -> None:
        """Read the file to its end, so that damage is found now and not after training."""
        for _ in self.volumes():
            pass

    def read(self) -> np.ndarray:
        """The (x, y, z, volume) array, as float32 or complex64."""
        data = np.empty(self.shape, np.complex64 if self.is_complex else np.float32, order="F")
        for index, volume in enumerate(self.volumes()):
            store_volume(self.path, data, index, volume)
        return data


def store_volume(source: object, data: np.ndarray, index: int, volume: np.ndarray) -> None:
    """Put a volume of any type into float32 `data`, unless that would overflow."""
    try:
        with np.errstate(over="raise", invalid="ignore"):
            data[..., index] = volume
    except FloatingPointError:
        raise refusal(source, "holds values too large for float32", "Rescale it") from None


def on_grid_of(image: Image, scan: Image) -> Image:
    """`image`, unless its voxels are not those of `scan`."""
    cure = "Give one on the scan's own grid"
    if image.shape[:3] != scan.shape[:3]:
        cause = f"has {image.shape[:3]} voxels and {scan.path.name} has {scan.shape[:3]}"
        raise refusal(image.path, cause, cure)
    voxel = np.linalg.norm(scan.affine[:3, :3], axis=0).min()
    if not np.allclose(image.affine, scan.affine, rtol=0, atol=0.01 * voxel, equal_nan=True):
        raise refusal(image.path, f"lies elsewhere in space than {scan.path.name}", cure)
    return image
