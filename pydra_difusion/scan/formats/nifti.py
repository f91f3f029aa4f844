"""NIfTI, as one file or as a pair, and Analyze pairs. nibabel reads and writes the headers."""

from contextlib import ExitStack
from pathlib import Path

import attrs
import nibabel as nib
import numpy as np
from nibabel.filebasedimages import ImageFileError

from pydra_difusion.scan.formats.image import Image
from pydra_difusion.scan.formats.streams import created, detached_file, is_gzip
from pydra_difusion.scan.formats.voxels import Voxels, written_type
from pydra_difusion.scan.limits import checked_shape
from pydra_difusion.support.errors import InputError


def open_nifti(path: Path) -> Image:
    """Read and check a header. That of an Analyze pair is converted to NIfTI."""
    try:
        image = nib.load(path)
    except ImageFileError:
        image = None
    if not isinstance(image, nib.AnalyzeImage):  # the base class of NIfTI-1 and 2
        hint = "Give it the ending of its format, with .gz if it is compressed"
        raise InputError(path, "is not a NIfTI image, or is cut short or damaged", hint)
    proxy = image.dataobj
    data_file = Path(proxy.file_like)
    shape = checked_shape(path, proxy.shape, proxy.dtype)
    header = image.header
    if not isinstance(header, nib.Nifti1Header):
        header = _new_header(shape, image.affine)
    # In a single file an offset of 0 means "straight after the header".
    offset = proxy.offset or (header.single_vox_offset if len(image.file_map) == 1 else 0)
    scaling = proxy.slope, proxy.inter
    voxels = Voxels(data_file, shape, proxy.dtype, is_gzip(data_file), offset, *scaling)
    return Image.from_voxels(path, voxels, image.affine, header.get_dim_info()[2], header=header)


def open_pair(path: Path) -> Image:
    """Read and check the header of a pair, which either of its files may name."""
    files = tuple(detached_file(path, file.name) for file in pair_files(path))
    matrix = files[0].with_suffix(".mat")
    is_nifti = any(kind.path_maybe_image(path)[0] for kind in (nib.Nifti1Pair, nib.Nifti2Pair))
    if matrix.exists() and not is_nifti:
        cause = f"is an Analyze image whose orientation is in {matrix.name}, which is not read"
        raise InputError(path, cause, "Convert it to NIfTI with nib-convert")
    return attrs.evolve(open_nifti(path), files=files)


def pair_files(path: Path) -> list[Path]:
    """Return the .hdr and the .img of a pair, given either."""
    file_map = nib.Nifti1Pair.filespec_to_file_map(path)
    return [Path(file_map[part].filename) for part in ("header", "image")]


def write_nifti(
    files: list[Path], series: np.ndarray, like: Image, table: np.ndarray | None
) -> None:
    """Write one file or a pair, with the qform, sform, extensions and other fields of `like`."""
    data = series if series.shape[3] > 1 else series[..., 0]
    template = like.header
    if not isinstance(template, nib.Nifti1Header):
        template = _new_header(data.shape, like.affine)
        if like.slice_axis != 2:
            template.set_dim_info(slice=like.slice_axis)
    elif series.shape == like.shape:
        data = data.reshape(template.get_data_shape(), order="F")  # which may have a fifth axis
    if isinstance(template, nib.Nifti2Header):
        kind = nib.Nifti2Pair if files[1:] else nib.Nifti2Image
    else:
        kind = nib.Nifti1Pair if files[1:] else nib.Nifti1Image
    dtype = written_type(data)
    image = kind(data.astype(dtype, copy=False), None, template.as_byteswapped("="), dtype=dtype)
    image.header.extensions = template.extensions
    image.header["cal_min"] = image.header["cal_max"] = 0
    with ExitStack() as stack:
        holders = [nib.FileHolder(fileobj=stack.enter_context(created(file))) for file in files]
        image.to_file_map({"header": holders[0], "image": holders[-1]})


def _new_header(shape: tuple[int, ...], affine: np.ndarray) -> nib.Nifti1Header:
    header = nib.Nifti1Header()
    header.set_data_shape(shape)
    header.set_qform(affine, 1)
    header.set_sform(affine, 1)
    header.set_xyzt_units("mm")
    return header
