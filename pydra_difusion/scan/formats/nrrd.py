"""NRRD's .nrrd, and its .nhdr, whose voxels lie in a second file.

pynrrd parses the fields. It would inflate a whole file at once and open any path that a header
names, so the voxels are read here.
"""

import math
import os
import re
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import attrs
import nrrd
import numpy as np
from nibabel.affines import from_matvec

from pydra_difusion.scan.formats.dwmri import TABLE_KEYS, dwmri_lines, fits_dwmri, parse_dwmri
from pydra_difusion.scan.formats.image import (
    StoredImage,
    Template,
    affine_of,
    as_series,
    spans_space,
)
from pydra_difusion.scan.formats.streams import (
    created,
    damaged,
    deflated,
    header_bytes,
    header_lines,
    named_data_file,
    opened,
)
from pydra_difusion.scan.formats.voxels import VolumeOrder, Voxels, write_voxels, written_type
from pydra_difusion.scan.limits import Shape, checked_shape
from pydra_difusion.support.errors import InputError, refusal

#: pynrrd's fields, under names with no spaces, since NRRD allows most of them both ways.
Fields = dict[str, Any]

_SAVE_AGAIN = "Save it again as one .nrrd, from Slicer or dcm2niix"
_DICOM_TAG = re.compile(r"^DICOM_[0-9A-Fa-f]{4}_[0-9A-Fa-f]{4}_")  # before a name such as EchoTime
_LPS = np.diag([-1.0, -1, 1])
_SPACES = {
    **dict.fromkeys(("right-anterior-superior", "ras"), np.eye(3)),
    **dict.fromkeys(("left-anterior-superior", "las"), np.diag([-1.0, 1, 1])),
    **dict.fromkeys(("left-posterior-superior", "lps"), _LPS),
}
_TYPES = {
    "i1": ("int8", "int8_t", "signed char"),
    "u1": ("uint8", "uint8_t", "uchar", "unsigned char"),
    "i2": ("int16", "int16_t", "short", "short int", "signed short", "signed short int"),
    "u2": ("uint16", "uint16_t", "ushort", "unsigned short", "unsigned short int"),
    "i4": ("int32", "int32_t", "int", "signed int"),
    "u4": ("uint32", "uint32_t", "uint", "unsigned int"),
    "i8": ("int64", "int64_t", "longlong", "long long", "long long int"),
    "u8": ("uint64", "uint64_t", "ulonglong", "unsigned long long", "unsigned long long int"),
    "f4": ("float",),
    "f8": ("double",),
}
#: The fields that are read, and whose type pynrrd knows only under their names with spaces.
_SPACED_FIELDS: nrrd.NRRDFieldMap = {
    "spaceorigin": "double vector",
    "spacedirections": "double matrix",
    "measurementframe": "double matrix",
}
_STORAGE_FIELDS = (
    *("type", "endian", "encoding", "datafile", "byteskip", "lineskip"),
    *("min", "max", "oldmin", "oldmax"),
)


@attrs.frozen(eq=False)
class NrrdImage(StoredImage):
    """A NRRD image."""

    lines: list[str]  # the fields and keys, as they were written
    measurement_to_scanner: np.ndarray

    @property
    def metadata(self) -> dict[str, str]:
        pairs = (line.partition(":=") for line in self.lines if _is_key(line))
        return {_DICOM_TAG.sub("", key.strip()): value.strip() for key, _, value in pairs}

    @property
    def scanner_table(self) -> np.ndarray | None:
        try:
            return parse_dwmri(self.metadata, self.measurement_to_scanner, self.shape[3])
        except ValueError as error:
            cause = f"has a gradient table that cannot be read ({str(error)[:80]})"
            raise refusal(self.path, cause, "Give the table with --bval and --bvec") from None


def open_nrrd(path: Path) -> NrrdImage:
    """Read and check a header."""
    with opened(path, compressed=False) as stream:
        if not (magic := stream.readline(64)).startswith(b"NRRD"):
            raise refusal(path, "is not a NRRD image", "Give it the ending of its format")
        lines, size = header_lines(path, stream, last="")
    lines = [line for line in lines if not line.startswith("#")]
    try:
        with warnings.catch_warnings(action="ignore"):
            fields = _fields(path, magic, lines)
            affine, measurement_to_scanner = _geometry(path, fields)
            voxels = _voxels(path, fields, len(magic) + size)
    except InputError:
        raise
    except KeyError as error:
        raise damaged(path, f"it lacks the field {error}") from None
    except (nrrd.NRRDError, ValueError, IndexError, OverflowError) as error:
        raise damaged(path, error) from None
    return NrrdImage(path, voxels.shape, voxels, affine, lines, measurement_to_scanner)


def nhdr_files(path: Path) -> list[Path]:
    """The header and the file of voxels that are written for a .nhdr."""
    return [path, path.with_suffix(".raw")]


def write_nrrd(path: Path, data: np.ndarray, like: Template, table: np.ndarray | None) -> None:
    """Write `data` with the axes, fields and keys of `like`, or with its affine."""
    series, dtype = as_series(data), written_type(data)
    lines = like.lines if isinstance(like, NrrdImage) else []
    keys = [line for line in lines if _is_key(line) and not line.startswith(TABLE_KEYS)]
    form = series.shape, dtype.kind == "c"
    if isinstance(like, NrrdImage) and form == (like.shape, like.is_complex):
        fields = [f for f in lines if not _is_key(f) and _field_name(f) not in _STORAGE_FIELDS]
        order, frame = like.voxels.order, like.measurement_to_scanner
    else:
        fields, order, frame = _new_fields(*form, affine_of(like)), VolumeOrder(), _LPS
    if table is not None:
        same = _lines_of_same_table(like, table, frame)
        keys += same or (dwmri_lines(table, frame) if fits_dwmri(table) else [])
    kind = "uint8" if dtype.kind == "u" else "float"
    header = ["NRRD0005", f"type: {kind}", *fields, "endian: little"]
    with created(path) as stream:
        if path.suffix.lower() == ".nhdr":
            data_file = nhdr_files(path)[1]
            header += ["encoding: raw", f"data file: {data_file.name}"]
            stream.write(header_bytes([*header, *keys]))
            block = created(data_file)
        else:
            stream.write(header_bytes([*header, "encoding: gzip", *keys, ""]))
            block = deflated(stream)  # type: ignore[assignment]
        with block as voxels:
            write_voxels(voxels, series, dtype, order)


def _lines_of_same_table(like: Template, table: np.ndarray, frame: np.ndarray) -> list[str]:
    """The very lines of `like`, if they state `table`."""
    if isinstance(like, NrrdImage) and np.array_equal(frame, like.measurement_to_scanner):
        with suppress(InputError):
            own = like.scanner_table
            if own is not None and own.shape == table.shape and np.allclose(own, table):
                return [line for line in like.lines if line.startswith(TABLE_KEYS)]
    return []


def _new_fields(shape: tuple[int, ...], is_complex: bool, affine: np.ndarray) -> list[str]:
    *directions, origin = map(nrrd.format_vector, (_LPS @ affine[:3]).T + 0.0)
    axes = [("2", "complex", "none")] if is_complex else []
    axes += [(str(shape[n]), "space", direction) for n, direction in enumerate(directions)]
    axes += [(str(shape[3]), "list", "none")] if shape[3] > 1 else []
    sizes, kinds, vectors = (" ".join(column) for column in zip(*axes, strict=True))
    return [
        f"dimension: {len(axes)}",
        "space: left-posterior-superior",
        f"sizes: {sizes}",
        f"space directions: {vectors}",
        f"kinds: {kinds}",
        f"space origin: {origin}",
        "measurement frame: (1,0,0) (0,1,0) (0,0,1)",
    ]


def _is_key(line: str) -> bool:
    return line.partition(":")[2].startswith("=")


def _field_name(line: str) -> str:
    return line.partition(":")[0].replace(" ", "").lower()


def _fields(path: Path, magic: bytes, lines: list[str]) -> Fields:
    for line in lines:
        words = line.partition(":")[2].split()
        if _field_name(line) == "datafile" and words and (words[0] == "LIST" or "%0" in words[0]):
            raise refusal(path, "keeps its voxels in many files", _SAVE_AGAIN)
    parts = (line.partition(":") for line in lines if not _is_key(line))
    renamed = (_field_name(name) + colon + value for name, colon, value in parts)
    return nrrd.read_header([magic.decode("latin-1"), *renamed], _SPACED_FIELDS)


def _directions(fields: Fields) -> list[np.ndarray | None]:
    """Each axis's step in space, or None for one that is not spatial."""
    rows = fields["spacedirections"]
    if not len(rows) == len(fields["sizes"]) == fields["dimension"]:
        raise ValueError("its dimension, sizes and space directions do not agree")
    return [None if row is None or np.isnan(row).all() else np.array(row) for row in rows]


def _geometry(path: Path, fields: Fields) -> tuple[np.ndarray, np.ndarray]:
    """The affine, and the matrix from the measurement frame to scanner axes."""
    if (to_scanner := _SPACES.get(fields.get("space", "").lower())) is None:
        raise refusal(path, "does not say how it lies in the patient", _SAVE_AGAIN)
    steps = np.array([row for row in _directions(fields) if row is not None])
    origin = fields.get("spaceorigin", np.zeros(3))
    frame = fields.get("measurementframe", np.eye(3))
    if (steps.shape, origin.shape, frame.shape) != ((3, 3), (3,), (3, 3)):
        raise ValueError("it does not have three axes in space")
    affine, frame = from_matvec(to_scanner @ steps.T, to_scanner @ origin), to_scanner @ frame.T
    if not (spans_space(affine) and spans_space(frame)):
        raise ValueError("its axes do not span space")
    return affine, frame


def _voxels(path: Path, fields: Fields, header_size: int) -> Voxels:
    if (encoding := fields["encoding"].lower()) not in ("raw", "gzip", "gz"):
        raise refusal(path, f"has the encoding {encoding[:30]!r}, not raw or gzip", _SAVE_AGAIN)
    if fields.get("lineskip"):
        raise refusal(path, "has lines of text before its voxels", _SAVE_AGAIN)
    shape, dtype, order = _layout(path, fields)
    file, start = path, header_size
    if "datafile" in fields:
        file, start = named_data_file(path, fields["datafile"]), 0
    compressed = encoding != "raw"
    if (offset := fields.get("byteskip", 0)) == -1:
        offset = _bytes_before_last(file, start, compressed, math.prod(shape) * dtype.itemsize)
    return Voxels(file, shape, dtype, offset, compressed, start, order, *_scaling(fields, dtype))


def _layout(path: Path, fields: Fields) -> tuple[Shape, np.dtype, VolumeOrder]:
    code = next((code for code, names in _TYPES.items() if fields["type"] in names), None)
    if code is None:
        raise ValueError(f"its type is {fields['type'][:30]!r}")
    if code[1] != "1" and fields["endian"] not in ("little", "big"):
        raise ValueError("it is neither little-endian nor big-endian")
    sizes, spatial = list(map(int, fields["sizes"])), [d is not None for d in _directions(fields)]
    if "complex" in (kinds := [kind.lower() for kind in fields.get("kinds", [])]):
        if (kinds[0], sizes[0], spatial[0], code[0]) != ("complex", 2, False, "f"):
            cure = "Give the real and imaginary parts as two images"
            raise refusal(path, "has complex values that are not pairs of floats", cure)
        code, sizes, spatial = f"c{2 * int(code[1])}", sizes[1:], spatial[1:]
    if any("color" in kind or "matrix" in kind for kind in kinds):
        raise refusal(path, "holds colours or tensors, not intensities", "Give the DWI series")
    dtype = np.dtype((">" if fields.get("endian") == "big" else "<") + code)
    axes = sorted(range(len(sizes)), key=lambda axis: not spatial[axis])
    shape = checked_shape(path, tuple(sizes[axis] for axis in axes), dtype)
    place = next((sum(spatial[:axis]) for axis in axes[3:] if sizes[axis] > 1), 3)
    return shape, dtype, VolumeOrder(place)


def _bytes_before_last(file: Path, start: int, compressed: bool, size: int) -> int:
    """A byte skip of -1 puts the voxels last. gzip ends with its length, modulo 2³²."""
    with opened(file, compressed=False) as stream:
        if not compressed:
            return stream.seek(0, os.SEEK_END) - start - size
        stream.seek(-4, os.SEEK_END)
        return (int.from_bytes(stream.read(4), "little") - size) % 2**32


def _scaling(fields: Fields, dtype: np.dtype) -> tuple[float, float]:
    """dcm2niix states a slope and an intercept as the values that the type's ends stand for."""
    low, high = fields.get("oldmin", math.nan), fields.get("oldmax", math.nan)
    if dtype.kind not in "iu" or not (math.isfinite(high - low) and high != low):
        return 1.0, 0.0
    ends = np.iinfo(dtype)
    slope = (high - low) / (ends.max - ends.min)
    intercept = low - slope * ends.min
    return slope, intercept if abs(intercept) > 0.01 * abs(slope) else 0.0  # zeros must stay zero
