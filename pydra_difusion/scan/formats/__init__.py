"""Image files. Only the modules of this folder know a header."""

import os
import re
from pathlib import Path

import numpy as np

from pydra_difusion.files import PathLike
from pydra_difusion.scan.formats.image import Image, on_grid_of
from pydra_difusion.scan.formats.nifti import copy_nifti, open_nifti, write_nifti

__all__ = ["Image", "copy_image", "on_grid_of", "open_image", "stem", "write_image"]


def open_image(path: PathLike) -> Image:
    """Read and check a header. No voxel is read."""
    return open_nifti(path)


def write_image(path: PathLike, data: np.ndarray, like: Image | np.ndarray) -> Path:
    """Write `data` with the geometry and other fields of the image `like`, or with an affine."""
    return write_nifti(path, data, like)


def copy_image(source: PathLike, target: PathLike) -> Path:
    """Copy an image into the form that the name of `target` asks for."""
    return copy_nifti(source, target)


def stem(image: PathLike) -> Path:
    """An image's path without its extension."""
    return Path(re.sub(r"\.nii(\.gz)?$", "", os.fspath(image), flags=re.IGNORECASE))
