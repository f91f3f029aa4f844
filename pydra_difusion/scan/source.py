"""Open a scan on disk, and check it as far as headers and small files allow."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from pydra_difusion.scan.formats import Image, files_read, on_grid_of, open_image
from pydra_difusion.scan.limits import require_series
from pydra_difusion.scan.metadata import (
    acquisition_fields,
    part_named,
    read_sidecar,
    scanner_filter_notes,
    slice_axis,
)
from pydra_difusion.scan.series import PHASE_CURE, Scan, Source, checked_mask
from pydra_difusion.scan.tables import beside, find_tables, read_gradients
from pydra_difusion.support.defaults import B0_THRESHOLD, REGION_NAMES
from pydra_difusion.support.errors import InputError
from pydra_difusion.support.fields import unknown
from pydra_difusion.support.files import Json, PathLike, digest

_NO_TABLE = (
    "No gradient table was found in the header or beside the image, so none was used. The result "
    "can be used, but has no table either. If you have bval and bvec files, give them and run "
    "again."
)


class ScanFiles(NamedTuple):
    """The files that one scan is read from, under the names of the tasks' ports."""

    dwi: PathLike
    bval: PathLike | None = None
    bvec: PathLike | None = None
    mask: PathLike | None = None
    phase: PathLike | None = None
    imaginary: PathLike | None = None
    metadata: PathLike | None = None

    def open(self, b0_threshold: float) -> Source:
        """Check the files. A lone volume is accepted, since a pipeline must pass it through."""
        return open_scan(*self, b0_threshold=b0_threshold, lone_volume=True)

    def load(self, b0_threshold: float) -> Scan:
        """Check the files, and read the voxels."""
        return self.open(b0_threshold).load()

    def digests(self) -> dict[str, str]:
        """The SHA-256 of each file that is read, under its name in the sidecar."""
        bval, bvec = find_tables(self.dwi, self.bval, self.bvec)
        metadata = self.metadata or beside(self.dwi, ".json")
        digests = {}
        for port, file in self._replace(bval=bval, bvec=bvec, metadata=metadata)._asdict().items():
            if file and Path(file).is_file():
                digests["sha256" if port == "dwi" else f"{port}_sha256"] = digest(file)
                for second in files_read(file)[1:]:
                    digests[f"{port}_second_file_sha256"] = digest(second)
        return digests


def open_scan(
    dwi: PathLike,
    bval: PathLike | None = None,
    bvec: PathLike | None = None,
    mask: PathLike | None = None,
    phase: PathLike | None = None,
    imaginary: PathLike | None = None,
    metadata: PathLike | Json | None = None,
    *,
    b0_threshold: float = B0_THRESHOLD,
    lone_volume: bool = False,
) -> Source:
    """Check a scan's headers, gradients and mask. `lone_volume` lets a 3D image through."""
    image = open_image(dwi)
    sidecar, notes = read_sidecar(image, metadata)
    fields = image.metadata | sidecar
    if part_named(image, fields) == "phase":
        raise InputError(image.path, "is a phase image", PHASE_CURE)
    if not lone_volume:
        require_series(image.path, image.shape)
    gradients = None
    if image.shape[3] > 1:
        gradients = read_gradients(image, bval, bvec, b0_threshold)
        notes += () if gradients else (_NO_TABLE,)
    phase_image = phase_unit = None
    if phase:
        phase_image = _open_part(phase, image)
        phase_sidecar, phase_notes = read_sidecar(phase_image)
        phase_fields = phase_image.metadata | phase_sidecar
        if part_named(phase_image, phase_fields) == "mag":
            raise InputError(phase, "is a magnitude image", "Give the phase image")
        phase_unit = phase_fields.get("Units")
        notes += phase_notes
    acquisition = acquisition_fields(image, sidecar)
    return Source(
        image,
        gradients,
        read_mask(mask, image) if mask else None,
        slice_axis(image, fields),
        is_3d=fields.get("MRAcquisitionType") == "3D",
        phase=phase_image,
        phase_unit=phase_unit,
        imaginary=_open_part(imaginary, image) if imaginary else None,
        notes=notes + scanner_filter_notes(acquisition),
        fields=acquisition,
    )


def open_noise(path: PathLike, scan: Image) -> Image:
    """Open a map of σ, or volumes of noise, on the grid of `scan`."""
    return on_grid_of(open_image(path), scan)


def read_mask(path: PathLike, scan: Image) -> np.ndarray:
    """Read a mask on the grid of `scan`."""
    image = on_grid_of(open_image(path), scan)
    if image.shape[3] > 1:
        raise InputError(path, f"has {image.shape[3]} volumes", "Give a 3D mask")
    return checked_mask(path, image.read(), scan.shape[:3])


def read_region(name: str, given: PathLike | list[int], scan: Image) -> np.ndarray:
    """Read a region of an evaluation from a mask or from one voxel's indices."""
    if name not in REGION_NAMES:
        raise unknown("regions", "a region", name, REGION_NAMES)
    if not isinstance(given, list):
        return read_mask(given, scan)
    mask = np.zeros(scan.shape[:3], bool)
    if len(given) != 3 or not all(0 <= i < n for i, n in zip(given, mask.shape, strict=True)):
        cause = f"the voxel {given} is outside the {mask.shape} of {scan.path.name}"
        raise InputError(f"region {name}", cause, "Give i,j,k counted from 0")
    mask[tuple(given)] = True
    return mask


def open_companion(path: PathLike, scan: Image) -> Image:
    """Open another series of the same voxels and volumes: a denoised copy, or a reference."""
    image = on_grid_of(open_image(path), scan)
    if image.shape[3] != scan.shape[3]:
        cause = f"has {image.shape[3]} volumes and {scan.path.name} has {scan.shape[3]}"
        raise InputError(path, cause, "Give a series with the same volumes in the same order")
    return image


def _open_part(path: PathLike, scan: Image) -> Image:
    """Open the phase or the imaginary part of `scan`."""
    part = open_companion(path, scan)
    if part.path.samefile(scan.path):
        raise InputError(path, "is the scan itself", "Give the phase, or the imaginary part")
    return part
