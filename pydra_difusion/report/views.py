"""Which planes of a scan are shown, and which way up."""

import warnings

import numpy as np
from nibabel.orientations import apply_orientation, io_orientation
from scipy import ndimage

from pydra_difusion.errors import UnavailableError
from pydra_difusion.scan.formats import Image
from pydra_difusion.scan.source import Source

Preview = dict[str, np.ndarray]


class Viewpoint:
    """One acquired slice through the middle of the tissue, in one strongly weighted volume.

    Planes are shown with right, front and top towards the right or the top of the page.
    """

    def __init__(self, source: Source) -> None:
        self.image, self.gradients = source.image, source.gradients
        affine = self.image.affine if abs(np.linalg.det(self.image.affine)) > 0 else np.eye(4)
        self.orientation = io_orientation(affine)
        self.voxel_size = np.linalg.norm(affine[:3, :3], axis=0)[np.argsort(self.orientation[:, 0])]
        self.axis = int(self.orientation[self.image.slice_axis, 0])
        shells = self.gradients.shells if self.gradients else []
        self.volume = int(shells[-1][0]) if shells else self.image.shape[3] - 1
        total = np.zeros(self.image.shape[:3])
        for volume in self.image.volumes():
            total += _finite(volume)
        self.mean = self.upright(abs(total) / self.image.shape[3])
        self.tissue = self.mean >= 0.25 * np.percentile(self.mean, 99)
        self.centre = np.round(ndimage.center_of_mass(self.tissue)).astype(int)

    def upright(self, volume: np.ndarray) -> np.ndarray:
        """A volume with its axes in the order and sense right, front, top."""
        return apply_orientation(volume, self.orientation)

    def plane(self, volume: np.ndarray) -> np.ndarray:
        """The shown slice of an (x, y, z) volume."""
        return self.upright(volume).take(self.centre[self.axis], self.axis)

    def aspect(self, axis: int | None = None) -> float:
        """Height over width of a pixel in the plane across `axis`."""
        width, height = np.delete(self.voxel_size, self.axis if axis is None else axis)
        return float(height / width)

    def preview(self, image: Image, tensor: bool = True) -> Preview:
        """The shown slice of a series: its weighted volume, its first volume, and its colour FA."""
        from pydra_difusion.evaluation.acquisition import Acquisition
        from pydra_difusion.evaluation.tensor_maps import tensor_maps

        planes = np.stack([_finite(self.plane(volume)) for volume in image.volumes()], -1)
        found = {"weighted": planes[..., self.volume], "first": planes[..., 0]}
        tissue = self.tissue.take(self.centre[self.axis], self.axis)
        try:
            with warnings.catch_warnings(action="ignore"):
                if tensor and tissue.any():
                    acquisition = Acquisition(self.image.affine, self.gradients)
                    found["colour_fa"] = tensor_maps(planes, acquisition, tissue)["colour_fa"]
        except UnavailableError:
            pass
        return found


def _finite(values: np.ndarray) -> np.ndarray:
    return np.nan_to_num(values.astype(np.float32), posinf=0, neginf=0)
