"""Image files. Only the modules of this folder know a header. A file's name picks its format."""

import os
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pydra_difusion.scan.formats import mgh, mif, nifti, nrrd
from pydra_difusion.scan.formats.dwmri import fits_dwmri
from pydra_difusion.scan.formats.grid import on_grid_of
from pydra_difusion.scan.formats.image import Image, Template, affine_of, as_series, spans_space
from pydra_difusion.scan.gradients import with_lengths_in_b
from pydra_difusion.support.errors import InputError, refusal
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
    write: Callable[[Path, np.ndarray, Template, np.ndarray | None], None]
    files: Callable[[Path], list[Path]] = lambda path: [path]
    can_state: Callable[[np.ndarray], bool] | None = None  # a gradient table


_NIFTI = _Format(nifti.open_nifti, nifti.write_nifti)
_PAIR = _Format(nifti.open_pair, nifti.write_pair, nifti.pair_files)
_MIF = _Format(mif.open_mif, mif.write_mif, can_state=lambda table: True)
_NRRD = _Format(nrrd.open_nrrd, nrrd.write_nrrd, can_state=fits_dwmri)
_MGH = _Format(mgh.open_mgh, mgh.write_mgh)
_FORMATS = {
    **dict.fromkeys((".nii", ".nii.gz"), _NIFTI),
    **dict.fromkeys((".mif", ".mif.gz"), _MIF),
    ".mih": _MIF._replace(files=mif.mih_files),
    ".nrrd": _NRRD,
    ".nhdr": _NRRD._replace(files=nrrd.nhdr_files),
    **dict.fromkeys((".mgz", ".mgh"), _MGH),
    **dict.fromkeys((".hdr", ".img", ".hdr.gz", ".img.gz"), _PAIR),
}
ENDINGS = tuple(_FORMATS)


def open_image(path: PathLike) -> Image:
    """Read and check a header. No voxel is read."""
    if os.path.isdir(path):
        cure = "If it holds DICOM files, convert them with dcm2niix and give the result"
        raise refusal(path, "is a folder, not an image", cure)
    path = readable(path)
    try:
        return _format_of(path).open(path)
    except InputError:
        if _is_dicom(path):
            raise refusal(path, "is a DICOM file", "Convert its folder with dcm2niix") from None
        raise


def write_image(
    path: PathLike,
    data: np.ndarray,
    like: Template,
    table: np.ndarray | None = None,
    fields: Json | None = None,
) -> Path:
    """Write `data` with the geometry and other fields of the image `like`, or with an affine.

    A format with a place for gradients gets `table`, whose rows are x, y, z in scanner axes and b.
    By default it gets the table in the header of `like`, if that has as many volumes. A vector's
    length scales its b, as in MRtrix, so that every format states the same b-values.

    MRtrix reads no sidecar, so its formats get the acquisition's `fields` too.
    """
    require_fit(path, like, np.iscomplexobj(data))
    if table is None and isinstance(like, Image) and like.shape[3] == as_series(data).shape[3]:
        with suppress(InputError):  # a damaged table is refused by whoever needs it
            table = like.scanner_table
    write = _format_of(path).write
    write = partial(mif.write_mif, fields=fields) if write is mif.write_mif else write
    write(Path(path), data, like, None if table is None else with_lengths_in_b(table))
    return Path(path).absolute()


def copy_image(
    source: PathLike,
    target: PathLike,
    like: Image | None = None,
    table: np.ndarray | None = None,
    fields: Json | None = None,
) -> Path:
    """Copy an image into the format that the name of `target` asks for.

    `like` is the image that `source` was computed from. It gives what the format of `source` had
    no place for: strides, keys and, unless `table` is given, gradients.
    """
    if _format_of(source) is _format_of(target) is _NIFTI:
        nifti.copy_nifti(source, target)
        return Path(target).absolute()
    image = open_image(source)
    data = on_grid_of(image, like or image).read()
    data = data if data.shape[3] > 1 else data[..., 0]
    return write_image(target, data, like or image, table, fields)


def require_fit(path: PathLike, like: Template, is_complex: bool) -> None:
    """Refuse a name whose format could not hold such an image."""
    chosen, cure = _format_of(path), "End the name in .nii.gz"
    if is_complex and chosen is _MGH:
        raise refusal(path, "names a format that has no complex values", cure)
    if chosen not in (_NIFTI, _PAIR) and not spans_space(affine_of(like)):
        raise refusal(path, "names a format that needs an orientation, and the scan has none", cure)


def holds_table(path: PathLike, table: np.ndarray | None = None) -> bool:
    """Whether an image of this name has a place for gradients, and can state `table` there."""
    can_state = _format_of(path).can_state
    return can_state is not None and (table is None or can_state(table))


def files_read(path: PathLike) -> list[Path]:
    """`path` and, if it is an image whose header and voxels lie apart, its second file."""
    if _format_of(path) not in (_NIFTI, _MGH):
        with suppress(InputError):
            return open_image(path).files
    return [Path(path)]


def files_written(path: PathLike) -> list[Path]:
    """The one or two files that writing an image of this name makes."""
    return _format_of(path).files(Path(path))


def stem(image: PathLike) -> Path:
    """An image's path without its extension."""
    name = os.fspath(image)
    return Path(name[: len(name) - len(_ending(name))])


def _ending(path: PathLike) -> str:
    return next((ending for ending in ENDINGS if os.fspath(path).lower().endswith(ending)), "")


def _format_of(path: PathLike) -> _Format:
    return _FORMATS.get(_ending(path), _NIFTI)


def _is_dicom(path: Path) -> bool:
    with path.open("rb") as stream:
        return stream.read(132)[128:] == b"DICM"
