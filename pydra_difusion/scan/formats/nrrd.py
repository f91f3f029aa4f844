"""NRRD's .nrrd, and its .nhdr, whose voxels lie in a second file.

pynrrd parses the fields. It would decompress a whole file at once and open any path that a header
names, so the voxels are read here.
"""

import io
import math
import os
import re
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import nrrd
import numpy as np
from nibabel.affines import from_matvec

from pydra_difusion.scan.formats.dwmri import TABLE_KEYS, dwmri_lines, fits_dwmri, parse_dwmri
from pydra_difusion.scan.formats.image import Image, require_axes
from pydra_difusion.scan.formats.streams import (
    created,
    detached_file,
    gzipped,
    header_bytes,
    read_header_lines,
)
from pydra_difusion.scan.formats.voxels import VolumeOrder, Voxels, write_voxels, written_type
from pydra_difusion.scan.limits import checked_shape
from pydra_difusion.support.errors import InputError

_SAVE_AGAIN = "Save it again as one .nrrd, from Slicer or dcm2niix"
_DICOM_TAG = re.compile(r"^DICOM_[0-9A-Fa-f]{4}_[0-9A-Fa-f]{4}_")  # before a name such as EchoTime
_MANY_FILES = re.compile(r"\s*(LIST(\s|$)|\S*%0)")
_LPS = np.diag([-1.0, -1, 1])
#: The signs that take each space to RAS.
_SPACES = {
    **dict.fromkeys(("right-anterior-superior", "ras"), (1, 1, 1)),
    **dict.fromkeys(("left-anterior-superior", "las"), (-1, 1, 1)),
    **dict.fromkeys(("left-posterior-superior", "lps"), (-1, -1, 1)),
}
#: NRRD allows names with or without spaces. pynrrd knows the type of these only with them.
_FIELD_TYPES: nrrd.NRRDFieldMap = {
    "spaceorigin": "double vector",
    "spacedirections": "double matrix",
    "measurementframe": "double matrix",
}
_STORAGE_FIELDS = (
    *("type", "endian", "encoding", "datafile", "byteskip", "lineskip"),
    *("min", "max", "oldmin", "oldmax"),
)


class NrrdHeader(NamedTuple):
    """The lines of a header, as they were written, without those about storage."""

    fields: list[str]
    keys: list[str]
    frame: np.ndarray  # from the measurement frame to scanner axes


def open_nrrd(path: Path) -> Image:
    """Read and check a header."""
    lines, header_size = read_header_lines(path, "a NRRD image", b"NRRD", end="")
    for_pynrrd = ["NRRD0005"]
    field_lines = []
    key_lines = []
    metadata = {}
    for line in lines:
        name, colon, value = line.partition(":")
        field = name.replace(" ", "").lower()
        if name.startswith("#"):
            continue
        if value.startswith("="):
            key_lines.append(line)
            metadata[_DICOM_TAG.sub("", name.strip())] = value[1:].strip()
        elif field == "datafile" and _MANY_FILES.match(value):
            raise InputError(path, "keeps its voxels in many files", _SAVE_AGAIN)
        else:
            for_pynrrd.append(field + colon + value)
            if field not in _STORAGE_FIELDS:
                field_lines.append(line)
    fields = nrrd.read_header(for_pynrrd, _FIELD_TYPES)
    is_spatial = ~np.isnan(fields["spacedirections"]).all(axis=1)
    affine, frame = _geometry(path, fields, is_spatial)
    voxels = _voxels(path, fields, is_spatial, header_size)
    return Image.from_voxels(
        path,
        voxels,
        affine,
        header=NrrdHeader(field_lines, key_lines, frame),
        metadata=metadata,
        parse_table=lambda: parse_dwmri(metadata, frame, voxels.shape[3]),
    )


def write_nrrd(
    files: list[Path], series: np.ndarray, like: Image, table: np.ndarray | None
) -> None:
    """Write a series with the axes, fields and keys of `like`."""
    dtype = written_type(series)
    is_nrrd = isinstance(like.header, NrrdHeader)
    keys = [line for line in like.header.keys if not line.startswith(TABLE_KEYS)] if is_nrrd else []
    if is_nrrd and series.shape == like.shape and np.iscomplexobj(series) == like.is_complex:
        fields = like.header.fields
        order = like.order
        frame = like.header.frame
    else:
        fields = _new_fields(series, like.affine)
        order = VolumeOrder()
        frame = _LPS
    if table is not None:
        if is_nrrd and np.array_equal(frame, like.header.frame) and _states(like, table):
            keys = like.header.keys
        elif fits_dwmri(table):
            keys += dwmri_lines(table, frame)
    kind = "uint8" if dtype.kind == "u" else "float"
    lines = ["NRRD0005", f"type: {kind}", *fields, "endian: little"]
    with created(files[0]) as stream:
        if files[1:]:
            lines += ["encoding: raw", f"data file: {files[1].name}", *keys]
        else:
            lines += ["encoding: gzip", *keys, ""]
        stream.write(header_bytes(lines))
        with created(files[1]) if files[1:] else gzipped(stream) as voxels:
            write_voxels(voxels, series, dtype, order)


def _states(image: Image, table: np.ndarray) -> bool:
    """Whether `table` is the one in the header of `image`."""
    with suppress(InputError):
        own = image.scanner_table
        return own is not None and own.shape == table.shape and np.allclose(own, table)
    return False


def _new_fields(series: np.ndarray, affine: np.ndarray) -> list[str]:
    *directions, origin = map(nrrd.format_vector, (_LPS @ affine[:3]).T + 0.0)
    axes = [(series.shape[n], "space", direction) for n, direction in enumerate(directions)]
    if np.iscomplexobj(series):
        axes.insert(0, (2, "complex", "none"))
    if series.shape[3] > 1:
        axes.append((series.shape[3], "list", "none"))
    sizes, kinds, vectors = (" ".join(map(str, column)) for column in zip(*axes, strict=True))
    return [
        f"dimension: {len(axes)}",
        "space: left-posterior-superior",
        f"sizes: {sizes}",
        f"space directions: {vectors}",
        f"kinds: {kinds}",
        f"space origin: {origin}",
        "measurement frame: (1,0,0) (0,1,0) (0,0,1)",
    ]


def _geometry(
    path: Path, fields: nrrd.NRRDHeader, is_spatial: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the affine, and the matrix from the measurement frame to scanner axes."""
    if not (signs := _SPACES.get(fields.get("space", "").lower())):
        raise InputError(path, "does not say how it lies in the patient", _SAVE_AGAIN)
    if not len(is_spatial) == len(fields["sizes"]) == fields["dimension"]:
        raise ValueError("its dimension, sizes and space directions do not agree")
    to_ras = np.diag(signs)
    axes = to_ras @ fields["spacedirections"][is_spatial].T
    frame = to_ras @ fields.get("measurementframe", np.eye(3)).T
    if not axes.shape == frame.shape == (3, 3):
        raise ValueError("it does not have three axes in space")
    affine = from_matvec(axes, to_ras @ fields.get("spaceorigin", np.zeros(3)))
    require_axes(affine)
    require_axes(frame)
    return affine, frame


def _voxels(path: Path, fields: nrrd.NRRDHeader, is_spatial: np.ndarray, start: int) -> Voxels:
    """Locate the voxels. If they are attached to the header, they begin at the byte `start`."""
    encoding = fields["encoding"].lower()
    if encoding not in ("raw", "gzip", "gz"):
        raise InputError(path, f"has the encoding {encoding[:30]!r}, not raw or gzip", _SAVE_AGAIN)
    if fields.get("lineskip"):
        raise InputError(path, "has lines of text before its voxels", _SAVE_AGAIN)
    dtype = _dtype(fields)
    sizes = fields["sizes"]
    kinds = " ".join(fields.get("kinds", [])).lower()
    if "color" in kinds or "matrix" in kinds:
        raise InputError(path, "holds colours or tensors, not intensities", "Give the DWI series")
    if "complex" in kinds:
        if not kinds.startswith("complex") or sizes[0] != 2 or is_spatial[0] or dtype.kind != "f":
            hint = "Give the real and imaginary parts as two images"
            raise InputError(path, "has complex values that are not pairs of floats", hint)
        dtype = np.dtype(f"{dtype.byteorder}c{2 * dtype.itemsize}")
        sizes, is_spatial = sizes[1:], is_spatial[1:]
    shape = checked_shape(path, [*sizes[is_spatial], *sizes[~is_spatial]], dtype)
    # The volume axis comes after this many spatial ones.
    rank = is_spatial.cumsum()[~is_spatial & (sizes > 1)].min(initial=3)

    file = path
    if "datafile" in fields:
        file = detached_file(path, fields["datafile"])
        start = 0
    compressed = encoding != "raw"
    offset = fields.get("byteskip", 0)
    if offset == -1:
        offset = _offset_from_end(file, start, compressed, math.prod(shape) * dtype.itemsize)
    scaling = _scaling(fields, dtype)
    return Voxels(file, shape, dtype, compressed, offset, *scaling, VolumeOrder(rank), start)


def _dtype(fields: nrrd.NRRDHeader) -> np.dtype:
    """Have pynrrd read no voxels, which is its only public way to tell their type."""
    header = {name: fields[name] for name in ("type", "endian") if name in fields}
    header |= {"dimension": 1, "sizes": np.array([0]), "encoding": "gzip"}
    try:
        return nrrd.read_data(header, io.BytesIO()).dtype
    except KeyError:
        raise ValueError(f"its type is {fields['type']!r}") from None


def _offset_from_end(file: Path, start: int, compressed: bool, nbytes: int) -> int:
    """A byte skip of -1 puts the voxels last. A gzip stream ends with its length, modulo 2³²."""
    if not compressed:
        return file.stat().st_size - start - nbytes
    with file.open("rb") as stream:
        stream.seek(-4, os.SEEK_END)
        return (int.from_bytes(stream.read(), "little") - nbytes) % 2**32


def _scaling(fields: nrrd.NRRDHeader, dtype: np.dtype) -> tuple[float, float]:
    """Return the slope and intercept, which dcm2niix states as the values of the type's ends."""
    low, high = fields.get("oldmin", math.nan), fields.get("oldmax", math.nan)
    if dtype.kind not in "iu" or not (math.isfinite(high - low) and high != low):
        return 1.0, 0.0
    ends = np.iinfo(dtype)
    slope = (high - low) / (ends.max - ends.min)
    intercept = low - slope * ends.min
    return slope, intercept if abs(intercept) > 0.01 * abs(slope) else 0.0  # zeros must stay zero
