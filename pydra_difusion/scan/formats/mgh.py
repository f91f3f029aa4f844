"""FreeSurfer's .mgh and .mgz.

`nibabel.load` would decompress a whole file to reach its footer, and keeps none of its tags.
"""

import shutil
from pathlib import Path

import numpy as np
from nibabel.freesurfer.mghformat import DATA_OFFSET, MGHHeader, MGHImage

from pydra_difusion.scan.formats.image import Image, require_axes
from pydra_difusion.scan.formats.streams import created, is_gzip, open_binary
from pydra_difusion.scan.formats.voxels import VolumeOrder, Voxels, write_voxels, written_type
from pydra_difusion.scan.limits import checked_shape
from pydra_difusion.support.errors import InputError

_VERSION = 1  # the last of four bytes; FreeSurfer keeps an intent, such as "label", in the others
_FIELD_BYTES = 90  # the rest of the header is padding


def open_mgh(path: Path) -> Image:
    """Read and check a header. The image keeps its `Voxels`, which locate the footer."""
    with open_binary(path, is_gzip(path)) as stream:
        raw = stream.read(DATA_OFFSET)
    if len(raw) < DATA_OFFSET or raw[3] != _VERSION:
        raise InputError(path, "is not an MGH image", "Give it the ending of its format")
    header = MGHHeader(raw[:_FIELD_BYTES], check=False)
    dtype = header.get_data_dtype()
    shape = checked_shape(path, header["dims"], dtype)
    affine = header.get_affine().astype(float)
    require_axes(affine)
    voxels = Voxels(path, shape, dtype, is_gzip(path), DATA_OFFSET)
    return Image.from_voxels(path, voxels, affine, header=voxels)


def write_mgh(files: list[Path], series: np.ndarray, like: Image, table: np.ndarray | None) -> None:
    """Write a real series, with the footer of `like`: TR, flip angle, TE, TI and tags."""
    dtype = written_type(series).newbyteorder(">")
    shape = series.shape if series.shape[3] > 1 else series.shape[:3]
    header = MGHImage(np.broadcast_to(dtype.type(0), shape), like.affine).header.binaryblock
    with created(files[0]) as stream:
        stream.write(header[:_FIELD_BYTES].ljust(DATA_OFFSET, b"\0"))
        write_voxels(stream, series, dtype, VolumeOrder())
        if isinstance(like.header, Voxels):
            with open_binary(like.path, like.header.compressed) as template:
                template.seek(DATA_OFFSET + like.header.nbytes)
                shutil.copyfileobj(template, stream)
        else:
            stream.write(header[_FIELD_BYTES:])
