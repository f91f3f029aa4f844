"""The one reader: a scan on disk, checked as far as headers and small files allow."""

import re
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import attrs
import numpy as np

from pydra_difusion.defaults import B0_THRESHOLD, REGION_NAMES
from pydra_difusion.errors import InputError, refusal
from pydra_difusion.fields import unknown
from pydra_difusion.files import PathLike, digest, read_json
from pydra_difusion.machine import require_memory
from pydra_difusion.scan.formats import Image, on_grid_of, open_image
from pydra_difusion.scan.gradients import Gradients
from pydra_difusion.scan.limits import memory_needed, require_series
from pydra_difusion.scan.series import PHASE_CURE, Scan, checked_mask, checked_scan
from pydra_difusion.scan.tables import beside, find_tables, read_gradients


@attrs.frozen(eq=False)
class Source:
    """A scan whose voxels have not been read yet."""

    image: Image
    gradients: Gradients | None
    mask: np.ndarray | None

    def load(self) -> Scan:
        """Read the voxels, if they and the work on them fit in memory."""
        image = self.image
        require_memory(image.path, memory_needed(image.shape))
        return checked_scan(image.path, image.read(), self.gradients, self.mask, image.slice_axis)


class ScanFiles(NamedTuple):
    """The files that one scan is read from, under the names of the tasks' ports."""

    dwi: PathLike
    bval: PathLike | None = None
    bvec: PathLike | None = None
    mask: PathLike | None = None

    def open(self, b0_threshold: float) -> Source:
        """Check them as a pipeline must, which lets a lone volume through."""
        return open_scan(*self, b0_threshold=b0_threshold, lone_volume=True)

    def load(self, b0_threshold: float) -> Scan:
        """Check them, and read the voxels."""
        return self.open(b0_threshold).load()

    def digests(self) -> dict[str, str]:
        """The SHA-256 of each file that is read, under its name in the sidecar."""
        bval, bvec = find_tables(self.dwi, self.bval, self.bvec)
        return {
            "sha256" if port == "dwi" else f"{port}_sha256": digest(file)
            for port, file in self._replace(bval=bval, bvec=bvec)._asdict().items()
            if file and Path(file).is_file()
        }


def open_scan(
    dwi: PathLike,
    bval: PathLike | None = None,
    bvec: PathLike | None = None,
    mask: PathLike | None = None,
    b0_threshold: float = B0_THRESHOLD,
    lone_volume: bool = False,
) -> Source:
    """Check a scan's header, gradients and mask. `lone_volume` lets a 3D image through."""
    image = open_image(dwi)
    if _named_as_phase(image.path):
        raise refusal(image.path, "is a phase image", PHASE_CURE)
    if image.is_complex:
        raise refusal(image.path, "holds complex values", "Give the magnitude or the real part")
    if not lone_volume:
        require_series(image.path, image.shape)
    gradients = None
    if image.shape[3] > 1:
        gradients = read_gradients(image, bval, bvec, b0_threshold)
    return Source(image, gradients, read_mask(mask, image) if mask else None)


def read_mask(path: PathLike, scan: Image) -> np.ndarray:
    """A mask on the grid of `scan`."""
    image = on_grid_of(open_image(path), scan)
    if image.shape[3] > 1:
        raise refusal(path, f"has {image.shape[3]} volumes", "Give a 3D mask")
    return checked_mask(path, image.read(), scan.shape[:3])


def read_region(name: str, given: PathLike | list[int], scan: Image) -> np.ndarray:
    """A region of an evaluation, from a mask or from one voxel's indices."""
    if name not in REGION_NAMES:
        raise unknown("regions", "a region", name, REGION_NAMES)
    if not isinstance(given, list):
        return read_mask(given, scan)
    mask = np.zeros(scan.shape[:3], bool)
    if len(given) != 3 or not all(0 <= i < n for i, n in zip(given, mask.shape, strict=True)):
        cause = f"the voxel {given} is outside the {mask.shape} of {scan.path.name}"
        raise refusal(f"region {name}", cause, "Give i,j,k counted from 0")
    mask[tuple(given)] = True
    return mask


def open_companion(path: PathLike, scan: Image) -> Image:
    """Another series of the same voxels and volumes: a denoised copy, or a reference."""
    image = on_grid_of(open_image(path), scan)
    if image.shape[3] != scan.shape[3]:
        cause = f"has {image.shape[3]} volumes and {scan.path.name} has {scan.shape[3]}"
        raise refusal(path, cause, "Give a series with the same volumes in the same order")
    return image


def _named_as_phase(path: Path) -> bool:
    with suppress(InputError):
        kinds = read_json(beside(path, ".json")).get("ImageType")
        if isinstance(kinds, list) and "PHASE" in kinds:
            return True
    return bool(re.search(r"(^|_)part-phase[_.]", path.name))
