"""Denoising an array, with no files and no workflow."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, overload

import attrs

from pydra_difusion.method.registry import require_error_bars
from pydra_difusion.settings import Runtime, Settings
from pydra_difusion.support.errors import DifusionWarning
from pydra_difusion.support.fields import build
from pydra_difusion.support.files import PathLike

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import ArrayLike


class WithError(NamedTuple):
    """What `denoise` returns if it is asked for the error or for draws."""

    denoised: np.ndarray
    #: The expected RMS error of each value, or None if only draws were asked for.
    error: np.ndarray | None
    #: Plausible versions of `denoised`. Each is made when it is taken, and none is kept.
    draws: Iterator[np.ndarray]


@overload
def denoise(
    data: ArrayLike,
    bvals: ArrayLike | None = None,
    bvecs: ArrayLike | None = None,
    *,
    error: Literal[False] = False,
    draws: Literal[0] = 0,
    **options: Any,
) -> np.ndarray: ...
@overload
def denoise(
    data: ArrayLike,
    bvals: ArrayLike | None = None,
    bvecs: ArrayLike | None = None,
    *,
    error: Literal[True],
    **options: Any,
) -> WithError: ...
@overload
def denoise(
    data: ArrayLike,
    bvals: ArrayLike | None = None,
    bvecs: ArrayLike | None = None,
    *,
    draws: int,
    **options: Any,
) -> WithError: ...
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
    error: bool = False,
    draws: int = 0,
    **options: object,
) -> np.ndarray | WithError:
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
    error : bool
        Also give the expected RMS error of each value.
    draws : int
        Also give so many plausible versions of the result.
    **options
        Any field of `Settings` or `Runtime`, such as ``preset="fast", threads=2``.

    Returns
    -------
    ndarray
        Of the shape and in the unit of `data`: complex64 if that is complex, and else float32.
        With a `phase` or an `imaginary` part it is a magnitude with no noise floor.
    WithError
        In its place, if `error` or `draws` is given: that array, its error and its draws.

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
    from pydra_difusion.method.prepare.prepared import PreparedScan
    from pydra_difusion.scan.series import scan_from_arrays, series_of

    of_runtime = {k: options.pop(k) for k in attrs.fields_dict(Runtime) if k in options}
    runtime = build(Runtime, of_runtime, "denoise")
    chosen = build(Settings, (attrs.asdict(settings) if settings else {}) | options, "denoise")
    trained = load_model(model) if model else None
    if error or draws:
        require_error_bars((trained.settings if trained else chosen).method, draws)
    given = data, bvals, bvecs, mask, slice_axis, chosen.b0_threshold, phase, imaginary
    scan = scan_from_arrays(*given)
    noise = None if noise_in is None else GivenNoise("noise_in", series_of("noise_in", noise_in))
    prepared, outcome = denoise_scan(scan, chosen, runtime, trained, noise)
    for message in outcome.warnings:
        warnings.warn(message, DifusionWarning, stacklevel=2)
    result, shaped = prepared.result(np.iscomplexobj(data)), partial(_shaped, np.shape(data))
    if not (error or draws):
        return shaped(result)

    from pydra_difusion.method.trust.error import ErrorBars

    assert outcome.model
    raw = PreparedScan.of(scan_from_arrays(*given), prepared.noise, prepared.motion)
    # Draws are made later, by when the caller may have changed the result.
    bars = ErrorBars(raw, result.copy("K") if draws else result, outcome.model, chosen, runtime)
    drawn = (shaped(bars.draw(number + 1)) for number in range(draws))
    return WithError(shaped(result), shaped(bars.rms()) if error else None, drawn)


def _shaped(shape: tuple[int, ...], series: np.ndarray) -> np.ndarray:
    return series.reshape(shape, order="F")
