"""Denoising an array, with no files and no workflow."""

from __future__ import annotations

import warnings
from typing import TYPE_CHECKING

import attrs

from pydra_difusion.settings import Runtime, Settings
from pydra_difusion.support.errors import DifusionWarning
from pydra_difusion.support.fields import build
from pydra_difusion.support.files import PathLike

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import ArrayLike


def denoise(
    data: ArrayLike,
    bvals: ArrayLike | None = None,
    bvecs: ArrayLike | None = None,
    *,
    mask: ArrayLike | None = None,
    phase: ArrayLike | None = None,
    imaginary: ArrayLike | None = None,
    noise_in: ArrayLike | None = None,
    model: PathLike | None = None,
    slice_axis: int = 2,
    settings: Settings | None = None,
    **options: object,
) -> np.ndarray:
    """Denoise a series, exactly as ``difusion denoise`` does a file.

    Parameters
    ----------
    data : array_like, shape (x, y, z, volume)
        In any unit, and real or complex. It is not changed.
    bvals : array_like, shape (volume,), optional
        In s/mm².
    bvecs : array_like, shape (volume, 3) or (3, volume), optional
        The gradients' directions.
    mask : array_like, shape (x, y, z), optional
        Voxels outside it come back as they were.
    phase : array_like, optional
        The phase of a magnitude `data`, in a unit that its range shows.
    imaginary : array_like, optional
        The imaginary part, if `data` is the real one.
    noise_in : array_like, shape (x, y, z[, volume]), optional
        A map of σ, or volumes of noise alone, to use in place of the estimate.
    model : path, optional
        A file from ``difusion train``, to use in place of training on `data`.
    slice_axis : int
        The axis along which slices were acquired.
    settings : Settings, optional
        The settings to start from.
    **options
        Any field of `Settings` or `Runtime`, such as ``preset="fast", threads=2``.

    Returns
    -------
    ndarray
        Of the shape and in the unit of `data`: complex64 if that is complex, and else float32.
        With a `phase` or an `imaginary` part it is a magnitude with no noise floor.

    Raises
    ------
    InputError
        If the input cannot be used.

    Warns
    -----
    DifusionWarning
        If the input or the result needs a look.

    Examples
    --------
    >>> import numpy as np
    >>> noisy = np.random.default_rng(0).normal(100, 10, (24, 24, 8, 12))
    >>> clean = denoise(noisy, preset="fast", steps=20)
    >>> bool(clean.std() < noisy.std() / 2)
    True
    """
    import numpy as np

    from pydra_difusion.method.model import load_model
    from pydra_difusion.method.noise.given import GivenNoise
    from pydra_difusion.method.pipeline import denoise_scan
    from pydra_difusion.scan.series import scan_from_arrays, series_of

    of_runtime = {k: options.pop(k) for k in attrs.fields_dict(Runtime) if k in options}
    runtime = build(Runtime, of_runtime, "denoise")
    chosen = build(Settings, (attrs.asdict(settings) if settings else {}) | options, "denoise")
    scan = scan_from_arrays(
        data, bvals, bvecs, mask, slice_axis, chosen.b0_threshold, phase, imaginary
    )
    noise = None if noise_in is None else GivenNoise("noise_in", series_of("noise_in", noise_in))
    prepared, outcome = denoise_scan(
        scan, chosen, runtime, load_model(model) if model else None, noise
    )
    for message in outcome.warnings:
        warnings.warn(message, DifusionWarning, stacklevel=2)
    return prepared.result(np.iscomplexobj(data)).reshape(np.shape(data), order="F")
