"""Which planes of a scan are shown, and which way up."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
from nibabel.orientations import apply_orientation, io_orientation

from pydra_difusion.report.colour import tensor_fit
from pydra_difusion.scan.formats import Image
from pydra_difusion.scan.source import Source

Preview = dict[str, np.ndarray]
_MAX_VALUES_HELD = 40_000_000  # of one series; a larger one is read again for each pass


class Volumes:
    """The volumes of an image as finite float32, for several passes."""

    def __init__(self, image: Image) -> None:
        self.image = image
        self.held = list(self._read()) if math.prod(image.shape) <= _MAX_VALUES_HELD else None

    def __iter__(self) -> Iterator[np.ndarray]:
        for values in self.as_stored():
            yield values if np.isfinite(values).all() else np.nan_to_num(values, posinf=0, neginf=0)

    def __getitem__(self, index: int) -> np.ndarray:
        return next(itertools.islice(self, index, None))

    def as_stored(self) -> Iterator[np.ndarray]:
        """The volumes, with whatever in them is not finite."""
        return iter(self.held) if self.held else self._read()

    def _read(self) -> Iterator[np.ndarray]:
        return (np.asfortranarray(volume, np.float32) for volume in self.image.volumes())


class Viewpoint:
    """One acquired slice through the middle of the tissue, in one strongly weighted volume.

    Planes are shown with right, front and top towards the right or the top of the page.
    """

    def __init__(self, source: Source) -> None:
        self.image, self.gradients, self.raw = source.image, source.gradients, Volumes(source.image)
        self.slice_axis, self.has_sides = (
            source.slice_axis,
            abs(np.linalg.det(self.image.affine)) > 0,
        )
        affine = self.image.affine if self.has_sides else np.eye(4)
        self.orientation = io_orientation(affine)
        self.voxel_size = np.linalg.norm(affine[:3, :3], axis=0)[np.argsort(self.orientation[:, 0])]
        self.axis = int(self.orientation[self.slice_axis, 0])
        shells = self.gradients.shells if self.gradients else []
        self.volume = int(shells[-1][0]) if shells else self.image.shape[3] - 1
        total = np.zeros(self.image.shape[:3], order="F")
        for volume in self.raw:
            total += volume
        mean = abs(total) / self.image.shape[3]
        self.bright = float(np.percentile(mean, 99))
        self.tissue = mean >= 0.25 * self.bright  # this and the next two: on the file's axes
        self.signal = mean.astype(np.float32)
        self.head = mean >= 0.15 * self.bright  # with the scalp, and tissue far from the coil
        self.mean = self.upright(mean)
        self.centre = np.argwhere(self.upright(self.tissue)).mean(0).round().astype(int)

    def upright(self, volume: np.ndarray) -> np.ndarray:
        """A volume with its axes in the order and sense right, front, top."""
        return apply_orientation(volume, self.orientation)

    def plane(self, volume: np.ndarray, index: int | None = None) -> np.ndarray:
        """The shown slice of an (x, y, z) volume, or the one with this `index` in the file."""
        if index is None:
            return np.moveaxis(self.upright(volume), self.axis, 0)[self.centre[self.axis]].copy()
        alone = volume[(slice(None),) * self.slice_axis + (slice(index, index + 1),)]
        return self.upright(alone).take(0, self.axis)

    def sides(self, axis: int | None = None) -> str:
        """The subject's sides at the left, right, bottom and top of the plane across `axis`."""
        across = self.axis if axis is None else axis
        return "".join(np.delete(["LR", "PA", "IS"], across)) if self.has_sides else ""

    def aspect(self, axis: int | None = None) -> float:
        """Height over width of a pixel in the plane across `axis`."""
        width, height = np.delete(self.voxel_size, self.axis if axis is None else axis)
        return float(height / width)

    def preview(self, series: Volumes) -> Preview:
        """The shown slice of a series' weighted volume, and of its first volume."""
        planes = [self.plane(volume) for volume in series]
        return {"weighted": planes[self.volume], "first": planes[0]}

    def colour_fa(self, series: Volumes) -> np.ndarray | None:
        """The (x, y, z, 3) colour FA of a series in the tissue, if a tensor can be fitted."""
        if (fit := tensor_fit(self.gradients, self.image.affine)) is None:
            return None
        inside = np.flatnonzero(self.tissue.ravel("F"))
        colours = np.zeros((3, self.tissue.size), np.float32)
        signals = (volume.ravel("F")[inside] for volume in series)
        colours[:, inside] = fit.colour_fa(signals, 1e-3 * self.bright or 1)
        return colours.T.reshape((*self.tissue.shape, 3), order="F")
