"""MRtrix's .mif and .mif.gz, and its .mih, whose voxels lie in a second file."""

import math
import re
from pathlib import Path

import attrs
import numpy as np

from pydra_difusion.scan.formats.image import (
    Image,
    StoredImage,
    Template,
    affine_of,
    as_series,
    spans_space,
)
from pydra_difusion.scan.formats.keys import key_lines, parse_key, reoriented
from pydra_difusion.scan.formats.streams import (
    created,
    damaged,
    header_bytes,
    header_lines,
    is_gzip,
    named_data_file,
    opened,
)
from pydra_difusion.scan.formats.strides import Axis, Geometry, joined
from pydra_difusion.scan.formats.voxels import Voxels, write_voxels, written_type
from pydra_difusion.scan.gradients import with_lengths_in_b
from pydra_difusion.scan.limits import checked_shape
from pydra_difusion.support.errors import InputError, refusal
from pydra_difusion.support.files import Json

_MAGIC = "mrtrix image"
_MAX_AXES = 16
_STORAGE_KEYS = ("dim", "vox", "layout", "datatype", "transform", "scaling", "file")
_NOT_FIELDS = (*_STORAGE_KEYS, "dw_scheme", "mrtrix_version")
_TYPES = {
    "bit": "?",
    **{f"int{8 * size}": f"i{size}" for size in (1, 2, 4, 8)},
    **{f"uint{8 * size}": f"u{size}" for size in (1, 2, 4, 8)},
    **{f"float{8 * size}": f"f{size}" for size in (4, 8)},
    **{f"cfloat{8 * size}": f"c{2 * size}" for size in (4, 8)},
}
_WRITTEN_TYPES = {"u": "UInt8", "f": "Float32LE", "c": "CFloat32LE"}


@attrs.frozen(eq=False)
class MifImage(StoredImage):
    """An MRtrix image."""

    geometry: Geometry
    keys: dict[str, list[str]]  # all but those that say how it is stored

    @property
    def metadata(self) -> dict[str, str]:
        return {key: "\n".join(values) for key, values in self.keys.items()}

    @property
    def fields(self) -> Json:
        fields = {k: parse_key(k, lines) for k, lines in self.keys.items() if k not in _NOT_FIELDS}
        return reoriented(fields, self.geometry.orientation)

    @property
    def slice_axis(self) -> int:
        """Strides are changed at will, so they are no sign of how slices were acquired."""
        letter = self.metadata.get("SliceEncodingDirection", "").strip("-")
        axis = {"i": 0, "j": 1, "k": 2}.get(letter, self.geometry.likely_slice_axis)
        return int(self.geometry.orientation[axis, 0])

    @property
    def bvec_affine(self) -> np.ndarray:
        """From 3.0.5, ``-fslgrad`` goes by the header's transform, whatever the strides."""
        return self.geometry.transform

    @property
    def scanner_table(self) -> np.ndarray | None:
        if "dw_scheme" not in self.keys:
            return None
        try:
            table = np.array([_numbers("dw_scheme", row, 4)[:4] for row in self.keys["dw_scheme"]])
        except ValueError as error:
            cause = f"has a damaged gradient table ({error})"
            raise refusal(self.path, cause, "Give the table with --bval and --bvec") from None
        return with_lengths_in_b(table)


def open_mif(path: Path) -> MifImage:
    """Read and check a header."""
    with opened(path) as stream:
        if (magic := stream.readline(64)).strip() != _MAGIC.encode():
            raise refusal(path, "is not an MRtrix image", "Give it the ending of its format")
        lines, size = header_lines(path, stream, last="END")
    keys: dict[str, list[str]] = {}
    for line in lines:
        key, colon, value = (part.strip() for part in line.partition(":"))
        if colon and key and "#" not in key:
            keys.setdefault(key.lower() if key.lower() in _STORAGE_KEYS else key, []).append(value)
    try:
        geometry = _geometry(keys)
        voxels = _voxels(path, keys, geometry, len(magic) + size)
        with np.errstate(all="ignore"):
            affine = geometry.affine
        if not spans_space(affine):
            raise ValueError("its axes do not span space")
    except InputError:
        raise
    except ValueError as error:
        raise damaged(path, error) from None
    others = {key: values for key, values in keys.items() if key not in _STORAGE_KEYS}
    return MifImage(path, voxels.shape, voxels, affine, geometry, others)


def mih_files(path: Path) -> list[Path]:
    """The header and the file of voxels that are written for a .mih."""
    return [path, path.with_suffix(".dat")]


def write_mif(
    path: Path,
    data: np.ndarray,
    like: Template,
    table: np.ndarray | None,
    fields: Json | None = None,
) -> None:
    """Write `data` unscaled, with the strides and keys of `like`, or with its affine.

    `fields` give the keys that `like` lacks, the ``command_history`` and the ``comments``.
    """
    series, dtype = as_series(data), written_type(data)
    geometry, keys = _modelled_on(like, series.shape, fields or {})
    keys["dw_scheme"] = [] if table is None else [joined(row, digits=10) for row in table]
    lines = [_MAGIC, *geometry.lines(), f"datatype: {_WRITTEN_TYPES[dtype.kind]}"]
    lines += [f"{key}: {value}" for key, values in keys.items() for value in values]
    with created(path) as stream:
        if path.suffix.lower() == ".mih":
            data_file = mih_files(path)[1]
            stream.write(header_bytes([*lines, f"file: {data_file.name}"]))
            with created(data_file) as detached:
                write_voxels(detached, series, dtype, geometry.volume_order)
        else:
            offset = 16 * (len(header_bytes(lines)) // 16 + 3)  # aligned, with room for two lines
            stream.write(header_bytes([*lines, f"file: . {offset}", "END"]).ljust(offset, b"\0"))
            write_voxels(stream, series, dtype, geometry.volume_order)


def _modelled_on(
    like: Template, shape: tuple[int, ...], fields: Json
) -> tuple[Geometry, dict[str, list[str]]]:
    if isinstance(like, MifImage):
        geometry, keys = like.geometry, dict(like.keys)
        header_axes = np.argsort(geometry.orientation[:, 0])
        fields = reoriented(fields, np.c_[header_axes, geometry.orientation[header_axes, 1]])
    else:
        geometry, keys = Geometry.of(affine_of(like), shape), {}
        axis = like.slice_axis if isinstance(like, Image) else 2
        if axis != geometry.likely_slice_axis:
            fields = {"SliceEncodingDirection": "ijk"[axis]} | fields
    for key, value in fields.items():
        is_plain = re.fullmatch(r"[A-Za-z]\w*", key, re.ASCII) and key.lower() not in _NOT_FIELDS
        if is_plain and (key not in keys or key in ("command_history", "comments")):
            keys[key] = key_lines(value)
    if len(keys.get("pe_scheme", ())) != shape[3]:  # it has a row for each volume
        keys.pop("pe_scheme", None)
    return geometry.with_volumes(shape[3]), keys


def _geometry(keys: dict[str, list[str]]) -> Geometry:
    lengths = [_whole("dim", word) for word in _only(keys, "dim").split(",")]
    if not 3 <= len(lengths) <= _MAX_AXES:
        raise ValueError(f"it has {len(lengths)} axes")
    spacings = _numbers("vox", _only(keys, "vox"), 3) + [1.0] * len(lengths)
    if not all(spacing > 0 for spacing in spacings[:3]):
        raise ValueError("a voxel size is not positive")
    layout = [word.strip() for word in _only(keys, "layout").split(",")]
    ranks = [_whole("layout", re.sub("^[+-]", "", word)) for word in layout]
    if sorted(ranks) != list(range(len(lengths))):
        raise ValueError("its layout does not name each axis once")
    axes = [Axis(lengths[n], spacings[n], ranks[n], layout[n][0] == "-") for n in range(len(ranks))]
    if "transform" not in keys:  # MRtrix then centres the image
        corner = [-(axis.length - 1) * axis.spacing / 2 for axis in axes[:3]]
        return Geometry(axes, np.column_stack([np.eye(3), corner]))
    rows = [_numbers("transform", row, 4)[:4] for row in keys["transform"]]
    if len(rows) < 3:
        raise ValueError("its transform has fewer than three rows")
    return Geometry(axes, np.array(rows[:3]))


def _voxels(path: Path, keys: dict[str, list[str]], geometry: Geometry, header_size: int) -> Voxels:
    dtype = _dtype(_only(keys, "datatype"))
    shape = checked_shape(path, geometry.stored_shape, dtype)
    intercept, slope = 0.0, 1.0
    if "scaling" in keys:
        intercept, slope = _numbers("scaling", _only(keys, "scaling"), 2)[:2]
    if not (math.isfinite(intercept) and math.isfinite(slope) and slope):
        raise ValueError(f"its scaling is {intercept},{slope}")
    name, _, last = (entry := _only(keys, "file")).rpartition(" ")
    name, offset = (name.strip(), _whole("file", last)) if name and last.isdigit() else (entry, 0)
    if name == "." and offset < header_size:
        raise ValueError(f"its voxels start at byte {offset}, inside it")
    file = path if name == "." else named_data_file(path, name)
    compressed = name == "." and is_gzip(path)
    return Voxels(
        file, shape, dtype, offset, compressed, 0, geometry.volume_order, slope, intercept
    )


def _dtype(name: str) -> np.dtype:
    order = {"le": "<", "be": ">"}.get(name[-2:].lower())
    if not (code := _TYPES.get(name[: -2 if order else None].lower())):
        raise ValueError(f"its datatype is {name[:30]!r}")
    return np.dtype(code).newbyteorder(order) if order else np.dtype(code)  # type: ignore[arg-type]


def _only(keys: dict[str, list[str]], key: str) -> str:
    if len(values := keys.get(key, [])) != 1:
        raise ValueError(f"it has {len(values)} lines for {key!r}, and needs one")
    return values[0].partition("#")[0].strip()


def _whole(key: str, word: str) -> int:
    if not re.fullmatch(r"[0-9]{1,18}", word.strip()):
        raise ValueError(f"{key!r} has {word[:30]!r} where a whole number should be")
    return int(word)


def _numbers(key: str, text: str, least: int) -> list[float]:
    try:
        numbers = [float(word) for word in text.partition("#")[0].split(",")]
    except ValueError:
        numbers = []
    if len(numbers) < least:
        raise ValueError(f"{key!r} has {text[:40]!r} where {least} numbers should be")
    return numbers
