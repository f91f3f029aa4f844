"""Denoising an array, with no files and no workflow."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING, Any

import attrs

from pydra_difusion.errors import DifusionWarning
from pydra_difusion.fields import build
from pydra_difusion.files import PathLike
from pydra_difusion.settings import Runtime, Settings

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import ArrayLike


def denoise(
    data: ArrayLike,
    bvals: ArrayLike | None = None,
    bvecs: ArrayLike | None = None,
    *,
    mask: ArrayLike | None = None,
    model: PathLike | None = None,
    slice_axis: int = 2,
    settings: Settings | None = None,
    **options: Any,
) -> np.ndarray:
    """Denoise a series, exactly as ``difusion denoise`` does a file.

    Parameters
    ----------
    data : (x, y, z, volume) array, in any unit. It is not changed.
    bvals : (volume,) array in s/mm², optional.
    bvecs : (volume, 3) or (3, volume) array, optional.
    mask : (x, y, z) array. Voxels outside it come back as they were.
    model : a file from ``difusion train``, to use in place of training on `data`.
    slice_axis : the axis along which slices were acquired.
    settings : a `Settings` to start from.
    **options : any field of `Settings` or `Runtime`, such as ``preset="fast", threads=2``.

    Returns
    -------
    A float32 array of the shape and unit of `data`. Doubts about the input or the result are
    raised as `DifusionWarning`; input that cannot be used raises `InputError`.
    """
    import numpy as np

    from pydra_difusion.method.denoising import denoise_scan
    from pydra_difusion.method.model import load_model
    from pydra_difusion.scan.series import scan_from_arrays

    runtime = Runtime(**{k: options.pop(k) for k in attrs.fields_dict(Runtime) if k in options})
    chosen = build(Settings, (attrs.asdict(settings) if settings else {}) | options, "denoise")
    scan = scan_from_arrays(data, bvals, bvecs, mask, slice_axis, chosen.b0_threshold)
    outcome = denoise_scan(scan, chosen, runtime, load_model(model) if model else None)
    for message in outcome.warnings:
        warnings.warn(message, DifusionWarning, stacklevel=2)
    return scan.data.reshape(np.shape(data), order="F")
