"""FreeSurfer's .mgh and .mgz."""

from collections.abc import Iterator
from pathlib import Path

import attrs
import numpy as np
from nibabel.freesurfer.mghformat import DATA_OFFSET, MGHHeader, MGHImage

from pydra_difusion.scan.formats.image import (
    StoredImage,
    Template,
    affine_of,
    as_series,
    spans_space,
)
from pydra_difusion.scan.formats.streams import created, damaged, is_gzip, opened
from pydra_difusion.scan.formats.voxels import (
    CHUNK_BYTES,
    VolumeOrder,
    Voxels,
    skip,
    write_voxels,
    written_type,
)
from pydra_difusion.scan.limits import checked_shape
from pydra_difusion.support.errors import refusal

_VERSION = 1  # the last of four bytes; FreeSurfer keeps an intent, such as "label", in the others
_FIELD_BYTES = 90  # the rest of the header is padding


@attrs.frozen(eq=False)
class MghImage(StoredImage):
    """An MGH image."""

    def footer(self) -> Iterator[bytes]:
        """What follows the voxels: TR, flip angle, TE, TI and FreeSurfer's tags."""
        with opened(self.path) as stream:
            skip(stream, DATA_OFFSET + self.voxels.size)
            while chunk := stream.read(CHUNK_BYTES):
                yield chunk


def open_mgh(path: Path) -> MghImage:
    """Read and check a header."""
    with opened(path) as stream:
        raw = stream.read(DATA_OFFSET)
    if len(raw) < DATA_OFFSET or raw[3] != _VERSION:
        raise refusal(path, "is not an MGH image", "Give it the ending of its format")
    header = MGHHeader(raw[:_FIELD_BYTES], check=False)
    try:
        dtype = header.get_data_dtype()
    except KeyError as error:
        raise damaged(path, f"its data type is {error}") from None
    shape = checked_shape(path, tuple(map(int, header["dims"])), dtype)
    with np.errstate(all="ignore"):
        affine = header.get_affine().astype(float)
    if not spans_space(affine):
        raise damaged(path, "its axes do not span space")
    return MghImage(path, shape, Voxels(path, shape, dtype, DATA_OFFSET, is_gzip(path)), affine)


def write_mgh(path: Path, data: np.ndarray, like: Template, table: np.ndarray | None) -> None:
    """Write real `data` with the affine of `like`, and with its footer if it has one."""
    dtype = written_type(data).newbyteorder(">")
    header = MGHImage(np.broadcast_to(dtype.type(0), data.shape), affine_of(like)).header
    fields, footer = header.binaryblock[:_FIELD_BYTES], header.binaryblock[_FIELD_BYTES:]
    with created(path) as stream:
        stream.write(fields.ljust(DATA_OFFSET, b"\0"))
        write_voxels(stream, as_series(data), dtype, VolumeOrder())
        stream.writelines(like.footer() if isinstance(like, MghImage) else [footer])
