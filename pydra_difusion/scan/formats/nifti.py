"""NIfTI files: a header that is checked first, and voxels read straight into float32."""

import io
import logging
import math
import shutil
import struct
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, cast

import attrs
import nibabel as nib
import numpy as np
from isal import igzip, isal_zlib
from nibabel.spatialimages import HeaderDataError
from nibabel.volumeutils import native_code
from nibabel.wrapstruct import WrapStructError

from pydra_difusion.errors import InputError, refusal
from pydra_difusion.files import PathLike, atomic_write, readable
from pydra_difusion.scan.formats.image import Image
from pydra_difusion.scan.limits import checked_shape

_MAX_HEADER_BYTES = 2**26
_MAX_GZIP_RATIO = 1100  # deflate cannot do better than 1032 to 1
_CUT_SHORT = "Copy or convert it again"


@attrs.frozen(eq=False)
class NiftiImage(Image):
    """A NIfTI file whose header has been read and found sound."""

    header: nib.Nifti1Header

    @property
    def affine(self) -> np.ndarray:
        return self.header.get_best_affine()

    @property
    def slice_axis(self) -> int:
        axis = self.header.get_dim_info()[2]
        return 2 if axis is None else axis

    @property
    def is_complex(self) -> bool:
        return self.header.get_data_dtype().kind == "c"

    def volumes(self) -> Iterator[np.ndarray]:
        dtype = self.header.get_data_dtype()
        slope, intercept = self.header.get_slope_inter()
        size = math.prod(self.shape[:3]) * dtype.itemsize
        with _opened(self.path) as stream:
            stream.read(self.header.get_data_offset())
            for _ in range(self.shape[3]):
                if len(raw := stream.read(size)) < size:
                    raise EOFError
                volume = np.frombuffer(raw, dtype).reshape(self.shape[:3], order="F")
                scaled = slope not in (None, 1) or intercept
                yield volume * np.float64(slope) + (intercept or 0) if scaled else volume
            stream.read(1)  # reaching the end makes gzip verify its checksum


def open_nifti(path: PathLike) -> NiftiImage:
    """Read and check a header. No voxel is read."""
    path = readable(path)
    header = _read_header(path)
    dtype = header.get_data_dtype()
    shape = checked_shape(path, tuple(map(int, header.get_data_shape())), dtype)
    claimed = header.get_data_offset() + math.prod(shape) * dtype.itemsize
    if claimed > path.stat().st_size * (_MAX_GZIP_RATIO if _is_gzip(path) else 1):
        raise refusal(path, f"is cut short: its header claims {claimed:,} bytes", _CUT_SHORT)
    return NiftiImage(path, shape, header)


def write_nifti(path: PathLike, data: np.ndarray, model: Image | np.ndarray) -> Path:
    """Write `data` unscaled, with the qform, sform and other fields of `model`, or its affine."""
    if isinstance(model, NiftiImage):
        like = model.header
    else:
        like = _new_header(data.shape, model.affine if isinstance(model, Image) else model)
    header = like.as_byteswapped("=") if like.endianness != native_code else like
    if data.ndim == 4 and data.size == math.prod(map(int, like.get_data_shape())):
        data = data.reshape(like.get_data_shape(), order="F")
    kind = nib.Nifti2Image if isinstance(like, nib.Nifti2Header) else nib.Nifti1Image
    stored_as = {"b": np.uint8, "c": np.complex64}.get(data.dtype.kind, np.float32)
    image = kind(data.astype(stored_as, copy=False), None, header)
    image.header.extensions = like.extensions
    image.set_data_dtype(image.dataobj.dtype)
    image.header["cal_min"] = image.header["cal_max"] = 0
    with _created(path) as stream:
        image.to_file_map({"image": nib.FileHolder(fileobj=stream)})
    return Path(path).absolute()


def copy_nifti(source: PathLike, target: PathLike) -> Path:
    """Copy an image, compressed or not as the name of `target` asks."""
    with _created(target) as out, _open(Path(source)) as stream:
        shutil.copyfileobj(stream, out, 2**22)
    return Path(target).absolute()


def _new_header(shape: tuple[int, ...], affine: np.ndarray) -> nib.Nifti1Header:
    header = nib.Nifti1Header()
    header.set_data_shape(shape)
    header.set_qform(affine, 1)
    header.set_sform(affine, 1)
    header.set_xyzt_units("mm")
    return header


def _require_readable_fields(header: nib.Nifti1Header) -> None:
    """nibabel parses fields only when asked, and raises then if they are damaged."""
    for parse in (header.get_slope_inter, header.get_best_affine, header.get_data_shape):
        parse()


def _read_header(path: Path) -> nib.Nifti1Header:
    with _opened(path) as stream:
        start = stream.read(540)
        kinds = {b"n+1\0": nib.Nifti1Header, b"n+2\0": nib.Nifti2Header}
        kind = kinds.get(start[344:348]) or kinds.get(start[4:8])
        if kind is None:
            raise refusal(path, "is not a NIfTI image", "Give a .nii or .nii.gz, as from dcm2niix")
        size = kind.sizeof_hdr
        log = logging.getLogger("nibabel.global")
        was_disabled, log.disabled = log.disabled, True
        try:
            with warnings.catch_warnings(action="ignore"):
                offset = kind(start[:size], check=False).get_data_offset() or size + 4
                if not size < offset <= _MAX_HEADER_BYTES:
                    raise ValueError(f"its voxels start at byte {offset}")
                start += stream.read(max(0, offset - len(start)))
                header = kind.from_fileobj(io.BytesIO(start[:offset]))
                header.set_data_offset(offset)
                _require_readable_fields(header)
        except (HeaderDataError, WrapStructError, ValueError,
                OverflowError, KeyError) as error:  # fmt: skip
            raise refusal(path, f"has a damaged header ({error})", _CUT_SHORT) from None
        finally:
            log.disabled = was_disabled
    return header


def _is_gzip(path: Path) -> bool:
    with path.open("rb") as stream:
        return stream.read(2) == b"\x1f\x8b"


def _open(path: Path) -> IO[bytes]:
    return cast(IO[bytes], igzip.open(path, "rb")) if _is_gzip(path) else path.open("rb")


@contextmanager
def _opened(path: Path) -> Iterator[IO[bytes]]:
    try:
        with _open(path) as stream:
            yield stream
    except InputError:
        raise
    except (EOFError, OSError, zlib.error, isal_zlib.IsalError, struct.error):  # type: ignore[misc]
        raise refusal(path, "is cut short or damaged", _CUT_SHORT) from None


@contextmanager
def _created(path: PathLike) -> Iterator[IO[bytes]]:
    with atomic_write(path) as partial, partial.open("wb") as stream:
        if str(path).lower().endswith(".gz"):
            with igzip.IGzipFile("", "wb", 1, stream, mtime=0) as compressed:
                yield cast(IO[bytes], compressed)
        else:
            yield stream
