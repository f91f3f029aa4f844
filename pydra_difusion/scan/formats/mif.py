"""MRtrix's .mif and .mif.gz, and its .mih, whose voxels lie in a second file.

A header describes axes of its own, and its ``layout`` says in which order and direction they are
stored. A "header axis" is one of the former; an `Image` has the stored axes.
"""

import re
from pathlib import Path

import attrs
import numpy as np
from nibabel.affines import from_matvec, voxel_sizes
from nibabel.orientations import inv_ornt_aff

from pydra_difusion.scan.formats.image import Image, require_axes, thick_axis
from pydra_difusion.scan.formats.keys import key_lines, parse_key, reorient_fields
from pydra_difusion.scan.formats.streams import (
    created,
    detached_file,
    header_bytes,
    is_gzip,
    read_header_lines,
)
from pydra_difusion.scan.formats.voxels import VolumeOrder, Voxels, write_voxels, written_type
from pydra_difusion.scan.gradients import fsl_to_world, scale_b_by_length
from pydra_difusion.scan.limits import checked_shape
from pydra_difusion.support.files import Json

#: The lines of each key of a header.
Keys = dict[str, list[str]]

_STORAGE_KEYS = ("dim", "vox", "layout", "datatype", "transform", "scaling", "file")
_NOT_FIELDS = (*_STORAGE_KEYS, "dw_scheme", "mrtrix_version")
_DATATYPE = re.compile(r"(bit|u?int(?:8|16|32|64)|c?float(?:32|64))(le|be|)")
_NUMPY_NAMES = {"bit": "bool", "cfloat32": "complex64", "cfloat64": "complex128"}
_WRITTEN_TYPES = {"u": "UInt8", "f": "Float32LE", "c": "CFloat32LE"}


@attrs.frozen(eq=False)
class MifHeader:
    """The geometry along the header axes x, y, z and volume, and the other keys."""

    spacings: np.ndarray
    strides: np.ndarray  # as mrinfo gives them: ±1 for the fastest axis
    transform: np.ndarray  # (3, 4), from millimetres along the header axes to the scanner's
    keys: Keys

    @property
    def orientation(self) -> np.ndarray:
        """The nibabel orientation from the spatial header axes to the stored ones."""
        return _orientation(self.strides[:3])

    @property
    def order(self) -> VolumeOrder:
        """How the volumes are stored."""
        rank, sign = _orientation(self.strides)[3]
        return VolumeOrder(rank, sign < 0)

    @property
    def default_slice_axis(self) -> int:
        """The thick header axis, else the axial one. Strides say nothing of the acquisition."""
        return thick_axis(self.spacings[:3], default=int(abs(self.transform[2, :3]).argmax()))


def open_mif(path: Path) -> Image:
    """Read and check a header."""
    lines, header_size = read_header_lines(path, "an MRtrix image", b"mrtrix image", end="END")
    keys: Keys = {}
    for line in lines:
        key, colon, value = (part.strip() for part in line.partition(":"))
        if colon and key and "#" not in key:
            keys.setdefault(key.lower() if key.lower() in _STORAGE_KEYS else key, []).append(value)
    dim = [int(word) for word in _value(keys, "dim").split(",")]
    dtype = _dtype(_value(keys, "datatype"))
    *sizes, volumes = checked_shape(path, dim, dtype)
    header = _header(keys, dim)
    orientation = header.orientation
    affine = from_matvec(header.transform[:, :3] * header.spacings[:3], header.transform[:, 3])
    affine = affine @ inv_ornt_aff(orientation, sizes)
    require_axes(affine)

    intercept, slope = _rows(keys, "scaling", 2)[0] if "scaling" in keys else (0, 1)
    if not (slope and np.isfinite(slope + intercept)):
        raise ValueError(f"its scaling is {intercept},{slope}")
    file, offset = _data_file(path, _value(keys, "file"), header_size)
    x, y, z = (sizes[axis] for axis in orientation[:, 0].argsort())
    shape = x, y, z, volumes
    voxels = Voxels(file, shape, dtype, is_gzip(path), offset, slope, intercept, header.order)

    metadata = {key: "\n".join(values) for key, values in header.keys.items()}
    fields = {key: parse_key(key, keys[key]) for key in keys if key not in _NOT_FIELDS}
    letter = metadata.get("SliceEncodingDirection", "").strip("-")
    slice_axis = {"i": 0, "j": 1, "k": 2}.get(letter, header.default_slice_axis)
    return Image.from_voxels(
        path,
        voxels,
        affine,
        int(orientation[slice_axis, 0]),
        header=header,
        metadata=metadata,
        fields=reorient_fields(fields, orientation),
        parse_table=lambda: (
            scale_b_by_length(_rows(keys, "dw_scheme", 4)) if "dw_scheme" in keys else None
        ),
        # From MRtrix 3.0.5, -fslgrad goes by the header's transform, whatever the strides.
        bvec_to_stored=(fsl_to_world(header.transform).T @ fsl_to_world(affine)).round(),
    )


def write_mif(files: list[Path], series: np.ndarray, like: Image, table: np.ndarray | None) -> None:
    """Write a series with the strides and keys of `like`."""
    dtype = written_type(series)
    header = like.header
    fields = like.fields
    if not isinstance(header, MifHeader):
        spacings = np.r_[voxel_sizes(like.affine), 1]
        header = MifHeader(spacings, np.arange(1, 5), like.affine[:3] / spacings, {})
        if like.slice_axis != header.default_slice_axis:
            fields = {"SliceEncodingDirection": "ijk"[like.slice_axis]} | fields
    keys = _keys_with_fields(header, fields)
    keys["dw_scheme"] = [] if table is None else [_csv(row, digits=10) for row in table]
    if len(keys.get("pe_scheme", ())) != series.shape[3]:  # it has a row for each volume
        keys["pe_scheme"] = []
    dim = [*np.take(series.shape, header.orientation[:, 0]), series.shape[3]]
    ndim = 4 if series.shape[3] > 1 else 3
    layout = [f"{'-' if sign < 0 else '+'}{n}" for n, sign in _orientation(header.strides[:ndim])]
    lines = [
        "mrtrix image",
        f"dim: {_csv(dim[:ndim])}",
        f"vox: {_csv(header.spacings[:ndim])}",
        f"layout: {','.join(layout)}",
        *(f"transform: {_csv(row)}" for row in header.transform),
        f"datatype: {_WRITTEN_TYPES[dtype.kind]}",
        *(f"{key}: {value}" for key, values in keys.items() for value in values),
    ]
    with created(files[0]) as stream:
        if files[1:]:
            stream.write(header_bytes([*lines, f"file: {files[1].name}"]))
            with created(files[1]) as detached:
                write_voxels(detached, series, dtype, header.order)
        else:
            offset = 16 * (len(header_bytes(lines)) // 16 + 3)  # aligned, with room for two lines
            stream.write(header_bytes([*lines, f"file: . {offset}", "END"]).ljust(offset, b"\0"))
            write_voxels(stream, series, dtype, header.order)


def _keys_with_fields(header: MifHeader, fields: Json) -> Keys:
    """Add the BIDS fields that the header lacks, and replace its history and comments."""
    keys = dict(header.keys)
    stored_to_header = header.orientation[:, 0].argsort()
    orientation = np.c_[stored_to_header, header.orientation[stored_to_header, 1]]
    for key, value in reorient_fields(fields, orientation).items():
        is_valid = re.fullmatch(r"[A-Za-z]\w*", key, re.ASCII) and key.lower() not in _NOT_FIELDS
        if is_valid and (key not in keys or key in ("command_history", "comments")):
            keys[key] = key_lines(value)
    return keys


def _header(keys: Keys, dim: list[int]) -> MifHeader:
    """Parse the geometry. Of the axes after the third, only that of the volumes is kept."""
    vox = np.array(_value(keys, "vox").split(","), float)
    if (vox[:3] > 0).sum() < 3:
        raise ValueError("a voxel size is missing or not positive")
    spacings = np.r_[vox, np.ones(len(dim))]
    layout = _value(keys, "layout").split(",")
    ranks = [abs(int(word)) for word in layout]
    if sorted(ranks) != list(range(len(dim))):
        raise ValueError("its layout does not name each axis once")
    signs = [-1 if "-" in word else 1 for word in layout]
    strides = np.r_[np.add(ranks, 1) * signs, len(dim) + 1]
    axes = [0, 1, 2, 3 + np.argmax([*dim[3:], 1])]
    if "transform" in keys:
        transform = _rows(keys, "transform", 4)[:3]
    else:  # MRtrix then centres the image
        transform = np.c_[np.eye(3), np.subtract(1, dim[:3]) * spacings[:3] / 2]
    if len(transform) < 3:
        raise ValueError("its transform has fewer than three rows")
    others = {key: values for key, values in keys.items() if key not in _STORAGE_KEYS}
    return MifHeader(spacings[axes], strides[axes], transform, others)


def _orientation(strides: np.ndarray) -> np.ndarray:
    """Return each axis's rank among these, from the fastest, and its sign."""
    return np.c_[abs(strides).argsort().argsort(), np.sign(strides)]


def _data_file(path: Path, entry: str, header_size: int) -> tuple[Path, int]:
    """Parse ``file: NAME [OFFSET]``, where a dot names the header's own file."""
    name, _, last = entry.rpartition(" ")
    name, offset = (name.strip(), int(last)) if name and last.isdigit() else (entry, 0)
    if name != ".":
        return detached_file(path, name), offset
    if offset < header_size:
        raise ValueError(f"its voxels start at byte {offset}, inside it")
    return path, offset


def _dtype(name: str) -> np.dtype:
    if not (match := _DATATYPE.fullmatch(name.lower())):
        raise ValueError(f"its datatype is {name!r}")
    dtype = np.dtype(_NUMPY_NAMES.get(match[1], match[1]))
    return dtype.newbyteorder(">") if match[2] == "be" else dtype.newbyteorder("<")


def _value(keys: Keys, key: str) -> str:
    """Return the one line of a key, without its comment."""
    values = keys.get(key, [])
    if len(values) != 1:
        raise ValueError(f"it has {len(values)} lines for {key!r}, and needs one")
    return values[0].partition("#")[0].strip()


def _rows(keys: Keys, key: str, columns: int) -> np.ndarray:
    """Return the first `columns` numbers of each line of a key."""
    try:
        return np.loadtxt(keys[key], delimiter=",", usecols=range(columns), ndmin=2)
    except ValueError:
        raise ValueError(f"{key!r} does not have {columns} numbers on each line") from None


def _csv(numbers: list[float] | np.ndarray, digits: int = 15) -> str:
    return ",".join(f"{number + 0.0:.{digits}g}" for number in numbers)
