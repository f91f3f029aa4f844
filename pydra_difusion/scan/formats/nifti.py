"""NIfTI, as one file or as a pair, and the Analyze pairs that came before it."""

import io
import logging
import math
import re
import shutil
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, cast

import attrs
import nibabel as nib
import numpy as np
from isal import igzip
from nibabel.spatialimages import HeaderDataError
from nibabel.volumeutils import native_code
from nibabel.wrapstruct import WrapStructError

from pydra_difusion.scan.formats.image import Image, StoredImage, Template, affine_of
from pydra_difusion.scan.formats.streams import created, damaged, is_gzip, opened, second_file
from pydra_difusion.scan.formats.voxels import Voxels, written_type
from pydra_difusion.scan.limits import checked_shape
from pydra_difusion.support.errors import InputError, refusal
from pydra_difusion.support.files import PathLike

_MAX_HEADER_BYTES = 2**26
_SINGLE = {b"n+1\0": nib.Nifti1Header, b"n+2\0": nib.Nifti2Header}
_PAIRED = {b"ni1\0": nib.nifti1.Nifti1PairHeader, b"ni2\0": nib.nifti2.Nifti2PairHeader}
_OTHER_HALF = str.maketrans("hdrimgHDRIMG", "imghdrIMGHDR")


@attrs.frozen(eq=False)
class NiftiImage(StoredImage):
    """A NIfTI image. The header of an Analyze pair has been turned into a NIfTI one."""

    header: nib.Nifti1Header
    header_file: Path

    @property
    def slice_axis(self) -> int:
        axis = self.header.get_dim_info()[2]
        return super().slice_axis if axis is None else axis

    @property
    def files(self) -> list[Path]:
        return list(dict.fromkeys([*super().files, self.header_file]))


def open_nifti(path: Path) -> NiftiImage:
    """Read and check the header of a single file."""
    with opened(path) as stream:
        start = stream.read(540)
        kind = _SINGLE.get(start[344:348]) or _SINGLE.get(start[4:8])
        if kind is None:
            cure = "Give a .nii or .nii.gz, as from dcm2niix, or name another format by its ending"
            raise refusal(path, "is not a NIfTI image", cure)
        with _parsing(path):
            size = kind.sizeof_hdr
            offset = kind(start[:size], check=False).get_data_offset() or size + 4
            if not size < offset <= _MAX_HEADER_BYTES:
                raise ValueError(f"its voxels start at byte {offset}")
            start += stream.read(max(0, offset - len(start)))
            header = kind.from_fileobj(io.BytesIO(start[:offset]))
            header.set_data_offset(offset)
            voxels = _voxels(path, path, header)
            return NiftiImage(path, voxels.shape, voxels, header.get_best_affine(), header, path)


def open_pair(path: Path) -> NiftiImage:
    """Read and check the header of a pair, which is named by either of its files."""
    header_file, data_file = (second_file(path, half) for half in pair_files(path))
    with opened(header_file) as stream:
        raw = stream.read(_MAX_HEADER_BYTES)
    with _parsing(header_file):
        kind = _PAIRED.get(raw[344:348]) or _PAIRED.get(raw[4:8])
        header = kind.from_fileobj(io.BytesIO(raw)) if kind else _analyze_header(header_file, raw)
        voxels, affine = _voxels(path, data_file, header), header.get_best_affine()
        header = header if kind else _new_header(voxels.shape, affine)
    return NiftiImage(path, voxels.shape, voxels, affine, header, header_file)


def pair_files(path: Path) -> list[Path]:
    """The .hdr and the .img of a pair, from the name of either."""
    name = re.sub(r"(?i)(hdr|img)(?=(\.gz)?$)", lambda m: m[0].translate(_OTHER_HALF), path.name)
    files = [path, path.with_name(name)]
    return files if re.search(r"(?i)\.hdr(\.gz)?$", path.name) else files[::-1]


def write_nifti(path: Path, data: np.ndarray, like: Template, table: np.ndarray | None) -> None:
    """Write `data` unscaled, with the qform, sform and other fields of `like`, or its affine."""
    image = _to_nibabel(data, like, nib.Nifti1Image, nib.Nifti2Image)
    with created(path) as stream:
        image.to_file_map({"image": nib.FileHolder(fileobj=stream)})


def write_pair(path: Path, data: np.ndarray, like: Template, table: np.ndarray | None) -> None:
    """As `write_nifti`, into a .hdr and an .img."""
    image = _to_nibabel(data, like, nib.Nifti1Pair, nib.Nifti2Pair)
    header_file, data_file = pair_files(path)
    with created(header_file) as header, created(data_file) as voxels:
        image.to_file_map(
            {"header": nib.FileHolder(fileobj=header), "image": nib.FileHolder(fileobj=voxels)}
        )


def copy_nifti(source: PathLike, target: PathLike) -> None:
    """Copy a single file, compressed or not as the name of `target` asks."""
    with created(target) as out, _inflated(Path(source)) as stream:
        shutil.copyfileobj(stream, out, 2**22)


def _inflated(path: Path) -> IO[bytes]:
    """Unlike `opened`, this does not blame the source for a disk that fills during a copy."""
    return cast(IO[bytes], igzip.open(path, "rb")) if is_gzip(path) else path.open("rb")


def _to_nibabel(data: np.ndarray, like: Template, nifti1: type, nifti2: type) -> nib.Nifti1Pair:
    if isinstance(like, NiftiImage):
        model = like.header
    else:
        model = _new_header(data.shape, affine_of(like))
        if isinstance(like, Image) and like.slice_axis != 2:
            model.set_dim_info(slice=like.slice_axis)
    header = model.as_byteswapped("=") if model.endianness != native_code else model
    if data.ndim == 4 and data.size == math.prod(map(int, model.get_data_shape())):
        data = data.reshape(model.get_data_shape(), order="F")
    kind = nifti2 if isinstance(model, nib.Nifti2Header) else nifti1
    image = kind(data.astype(written_type(data), copy=False), None, header)
    image.header.extensions = model.extensions
    image.set_data_dtype(image.dataobj.dtype)
    image.header["cal_min"] = image.header["cal_max"] = 0
    return image


def _new_header(shape: tuple[int, ...], affine: np.ndarray) -> nib.Nifti1Header:
    header = nib.Nifti1Header()
    header.set_data_shape(shape)
    header.set_qform(affine, 1)
    header.set_sform(affine, 1)
    header.set_xyzt_units("mm")
    return header


def _analyze_header(path: Path, raw: bytes) -> nib.Spm2AnalyzeHeader:
    size = nib.Spm2AnalyzeHeader.sizeof_hdr
    if raw[:4] not in (size.to_bytes(4, "little"), size.to_bytes(4, "big")):
        raise refusal(path, "is not a NIfTI or Analyze header", "Give a .nii, as from dcm2niix")
    if (matrix := path.with_suffix(".mat")).exists():
        cause = f"is an Analyze image whose orientation is in {matrix.name}, which is not read"
        raise refusal(path, cause, "Convert it to NIfTI with nib-convert")
    return nib.Spm2AnalyzeHeader(raw[:size])


def _voxels(path: Path, data_file: Path, header: nib.AnalyzeHeader) -> Voxels:
    dtype = header.get_data_dtype()
    shape = checked_shape(path, tuple(map(int, header.get_data_shape())), dtype)
    slope, intercept = header.get_slope_inter()
    # Bare voxels may begin with gzip's signature by chance, so there the name decides.
    compressed = is_gzip(data_file) and data_file.suffix.lower() != ".img"
    offset = header.get_data_offset()
    return Voxels(
        data_file, shape, dtype, offset, compressed, slope=slope or 1, intercept=intercept or 0
    )


@contextmanager
def _parsing(path: Path) -> Iterator[None]:
    """nibabel logs, warns and raises in many ways over a damaged field."""
    log = logging.getLogger("nibabel.global")
    was_disabled, log.disabled = log.disabled, True
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except (HeaderDataError, WrapStructError, ValueError, OverflowError, KeyError) as error:
        raise damaged(path, error) from None
    finally:
        log.disabled = was_disabled
