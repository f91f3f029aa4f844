"""A scan's noise and motion as a file, so that later tasks need not measure them again."""

from pathlib import Path

import attrs
import numpy as np

from pydra_difusion.method.migrate import migrate_noise
from pydra_difusion.method.noise.model import Noise
from pydra_difusion.method.prepare.prepared import PreparedScan
from pydra_difusion.scan.series import Scan
from pydra_difusion.support.archive import Arrays, prefixed, read_archive, section, write_archive
from pydra_difusion.support.files import Json, PathLike

_KIND, _FORMAT_VERSION = "noise estimate", 4


def save_estimate(path: PathLike, scan: PreparedScan) -> Path:
    """Store the noise and the motion of `scan`."""
    arrays, fields = _stored(scan.noise)
    if scan.motion is not None:
        arrays["motion"] = scan.motion
    return write_archive(path, _KIND, arrays, fields, _FORMAT_VERSION)


def load_estimate(path: PathLike, scan: Scan) -> PreparedScan:
    """`scan`, prepared as it was when `save_estimate` wrote this file."""
    arrays, fields = read_archive(path, _KIND, _FORMAT_VERSION)
    motion = arrays.pop("motion", None)
    return PreparedScan.of(scan, _restored(arrays, fields, scan.data.shape[3]), motion)


def save_part_of_estimate(path: PathLike, estimate: PathLike, volumes: np.ndarray) -> Path:
    """Store an `estimate` of a magnitude again, for the scan that has only these `volumes`."""
    arrays, fields = read_archive(estimate, _KIND, _FORMAT_VERSION)
    arrays |= {name: arrays[name][volumes] for name in ("levels", "motion") if name in arrays}
    return write_archive(path, _KIND, arrays, fields, _FORMAT_VERSION)


def _stored(noise: Noise) -> tuple[Arrays, Json]:
    fields = attrs.asdict(noise, recurse=False)
    arrays = {k: fields.pop(k) for k, v in list(fields.items()) if isinstance(v, np.ndarray)}
    if noise.of_magnitude:
        inner, fields["of_magnitude"] = _stored(noise.of_magnitude)
        arrays |= prefixed("of_magnitude", inner)
    return arrays, fields


def _restored(arrays: Arrays, fields: Json, volumes: int) -> Noise:
    if inner := fields.get("of_magnitude"):
        fields["of_magnitude"] = _restored(section(arrays, "of_magnitude"), inner, volumes)
    fields["notes"] = tuple(fields.get("notes", ()))
    fields |= {name: array for name, array in arrays.items() if "." not in name}
    return Noise(**migrate_noise(fields, volumes))
