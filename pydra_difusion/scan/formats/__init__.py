"""Read and write images. A file's ending picks its format, and only this package knows headers."""

import logging
import os
import shutil
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import attrs
import numpy as np
from nibabel.spatialimages import HeaderDataError
from nrrd.errors import NRRDError

from pydra_difusion.scan.formats import mgh, mif, nifti, nrrd
from pydra_difusion.scan.formats.dwmri import fits_dwmri
from pydra_difusion.scan.formats.image import Image, on_grid_of, spans_space
from pydra_difusion.scan.formats.streams import (
    COPY_AGAIN,
    created,
    is_gzip,
    open_binary,
    read_errors,
)
from pydra_difusion.scan.gradients import scale_b_by_length
from pydra_difusion.support.errors import InputError
from pydra_difusion.support.files import Json, PathLike, readable

__all__ = [
    "ENDINGS",
    "Image",
    "copy_image",
    "files_read",
    "files_written",
    "holds_table",
    "on_grid_of",
    "open_image",
    "require_fit",
    "stem",
    "write_image",
]


class _Format(NamedTuple):
    open: Callable[[Path], Image]
    #: Takes the files to write, an (x, y, z, volume) array, a template and a gradient table.
    write: Callable[[list[Path], np.ndarray, Image, np.ndarray | None], None]
    files: Callable[[Path], list[Path]] = lambda path: [path]


_NIFTI = _Format(nifti.open_nifti, nifti.write_nifti)
_PAIR = _Format(nifti.open_pair, nifti.write_nifti, nifti.pair_files)
_MIF = _Format(mif.open_mif, mif.write_mif)
_NRRD = _Format(nrrd.open_nrrd, nrrd.write_nrrd)
_MGH = _Format(mgh.open_mgh, mgh.write_mgh)
_FORMATS = {
    **dict.fromkeys((".nii", ".nii.gz"), _NIFTI),
    **dict.fromkeys((".mif", ".mif.gz"), _MIF),
    ".mih": _MIF._replace(files=lambda path: [path, path.with_suffix(".dat")]),
    ".nrrd": _NRRD,
    ".nhdr": _NRRD._replace(files=lambda path: [path, path.with_suffix(".raw")]),
    **dict.fromkeys((".mgz", ".mgh"), _MGH),
    **dict.fromkeys((".hdr", ".img", ".hdr.gz", ".img.gz"), _PAIR),
}
ENDINGS = tuple(_FORMATS)


def open_image(path: PathLike) -> Image:
    """Read and check a header, but no voxel."""
    if os.path.isdir(path):
        hint = "If it holds DICOM files, convert them with dcm2niix and give the result"
        raise InputError(path, "is a folder, not an image", hint)
    path = readable(path)
    if not _ending(path):
        hint = f"Convert DICOM with dcm2niix, or end the name in one of {' '.join(ENDINGS)}"
        raise InputError(path, "is of no known format", hint)
    with _header_errors(path), read_errors(path):
        return _format_of(path).open(path)


def write_image(
    path: PathLike,
    data: np.ndarray,
    like: Image | np.ndarray,
    table: np.ndarray | None = None,
    fields: Json | None = None,
) -> Path:
    """Write a volume or a series, unscaled, with the header of the image `like` or with an affine.

    MRtrix and NRRD headers get `table`, whose rows are x, y, z in scanner axes and b. The default
    is the table in the header of `like`, if that has as many volumes. A vector's length scales its
    b, as in MRtrix. MRtrix reads no sidecar, so its headers also get the BIDS `fields`.
    """
    image = Image.from_array(path, data, like.affine if isinstance(like, Image) else like)
    like = attrs.evolve(like if isinstance(like, Image) else image, fields=fields or {})
    require_fit(path, like, image.is_complex)
    if table is None and like.shape[3] == image.shape[3]:
        with suppress(InputError):  # a damaged table is refused by whoever needs it
            table = like.scanner_table
    if table is not None:
        table = scale_b_by_length(table)
    _format_of(path).write(files_written(path), data.reshape(image.shape), like, table)
    return Path(path).absolute()


def copy_image(
    source: PathLike,
    target: PathLike,
    like: Image | None = None,
    table: np.ndarray | None = None,
    fields: Json | None = None,
) -> Path:
    """Convert an image to the format of `target`.

    `like` is the image that `source` was computed from. It supplies what the format of `source`
    could not store: strides, keys and, unless `table` is given, gradients.
    """
    if _format_of(source) is _format_of(target) is _NIFTI:
        with created(target) as out, open_binary(source, is_gzip(source)) as stream:
            shutil.copyfileobj(stream, out, 2**22)
        return Path(target).absolute()
    image = open_image(source)
    like = like or image
    return write_image(target, on_grid_of(image, like).read(), like, table, fields)


def require_fit(path: PathLike, like: Image, is_complex: bool) -> None:
    """Refuse a file name whose format cannot store such an image."""
    hint = "End the name in .nii.gz"
    if is_complex and _format_of(path) is _MGH:
        raise InputError(path, "names a format that has no complex values", hint)
    if _format_of(path) not in (_NIFTI, _PAIR) and not spans_space(like.affine):
        raise InputError(
            path, "names a format that needs an orientation, and the scan has none", hint
        )


def holds_table(path: PathLike, table: np.ndarray | None = None) -> bool:
    """Whether this format's header can store a gradient table, and `table` in particular."""
    if _format_of(path).open is nrrd.open_nrrd:
        return table is None or fits_dwmri(table)
    return _format_of(path).open is mif.open_mif


def files_read(path: PathLike) -> list[Path]:
    """Return `path`, and the second file of an image with a detached header."""
    if _format_of(path) not in (_NIFTI, _MGH):
        with suppress(InputError):
            return list(dict.fromkeys([Path(path), *open_image(path).files]))
    return [Path(path)]


def files_written(path: PathLike) -> list[Path]:
    """Return the one or two files that make up a new image of this name, the header first."""
    return _format_of(path).files(Path(path))


def stem(image: PathLike) -> Path:
    """Return an image's path without its ending."""
    name = os.fspath(image)
    return Path(name[: len(name) - len(_ending(name))])


def _ending(path: PathLike) -> str:
    """Return one of `ENDINGS`, or nothing. nibabel takes capitals, but not a mixed case."""
    name = os.fspath(path).replace(".GZ", ".gz")
    return next((e for e in ENDINGS if name.endswith((e, e.upper().replace(".GZ", ".gz")))), "")


def _format_of(path: PathLike) -> _Format:
    return _FORMATS.get(_ending(path), _NIFTI)


@contextmanager
def _header_errors(path: Path) -> Iterator[None]:
    """Turn whatever a parser raises, warns of or logs over a bad header into one `InputError`."""
    nibabel_log = logging.getLogger("nibabel.global")
    was_disabled = nibabel_log.disabled
    nibabel_log.disabled = True
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except (ValueError, LookupError, OverflowError, HeaderDataError, NRRDError) as error:
        detail = f"it lacks the field {error}" if isinstance(error, KeyError) else str(error)
        raise InputError(path, f"has a damaged header ({detail[:120]})", COPY_AGAIN) from None
    finally:
        nibabel_log.disabled = was_disabled
