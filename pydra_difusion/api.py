"""Denoising arrays. Imports are late, so that importing the package is quick."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, overload

import attrs

from pydra_difusion.method.config import load_config
from pydra_difusion.method.registry import require_error_bars
from pydra_difusion.settings import Runtime, Settings
from pydra_difusion.support.errors import DifusionWarning, InputError
from pydra_difusion.support.files import PathLike

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import ArrayLike

    from pydra_difusion.method.group import Result, Series
    from pydra_difusion.method.model import Model
    from pydra_difusion.scan.series import Scan


class WithError(NamedTuple):
    """What `denoise` returns if it is asked for the error or for draws."""

    denoised: np.ndarray
    #: The expected RMS error of each value, or None if only draws were asked for.
    error: np.ndarray | None
    #: Simulated repeats of `denoised`. Each is made when it is taken, and none is kept.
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

    By default, a pretrained network is fine-tuned on the series' own principal components, and the
    Rician bias of a magnitude is removed along with the noise.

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
        Also give so many simulated repeats of the result.
    **options
        Any field of `Settings` or `Runtime`, such as ``preset="fast", threads=2``.

    Returns
    -------
    ndarray
        Of the shape and in the unit of `data`: complex64 if that is complex, and else float32.
        With a `phase` or an `imaginary` part it is a magnitude with no noise floor, unless
        ``output_type`` asks for the signed ``"real"`` image or the ``"complex"`` one.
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
    from pydra_difusion.method.model import load_model

    settings, runtime = _split_options(settings, options)
    trained = load_model(model) if model else None
    if error or draws:
        require_error_bars((trained.settings if trained else settings).method, draws)
    series = _series("data", mask, slice_axis, settings, data, bvals, bvecs, phase, imaginary)
    result = _run([series], settings, runtime, noise_in, trained, bool(error or draws))
    _warn(result.records[0]["warnings"])
    if not (error or draws):
        return _shaped_like(data, result.denoised)
    bars = result.error_bars()
    # Draws are made later, by when the caller may have changed the array that it was given.
    denoised = result.denoised.copy("K") if draws else result.denoised
    return WithError(
        _shaped_like(data, denoised),
        _shaped_like(data, bars.rms()) if error else None,
        (_shaped_like(data, bars.draw(number + 1)) for number in range(draws)),
    )


def denoise_joined(
    data: Sequence[ArrayLike],
    bvals: Sequence[ArrayLike | None] | None = None,
    bvecs: Sequence[ArrayLike | None] | None = None,
    *,
    phase: Sequence[ArrayLike | None] | None = None,
    imaginary: Sequence[ArrayLike | None] | None = None,
    metadata: Sequence[dict[str, Any] | None] | None = None,
    mask: ArrayLike | None = None,
    noise_in: ArrayLike | None = None,
    slice_axis: int = 2,
    settings: Settings | None = None,
    **options: object,
) -> list[np.ndarray]:
    """Denoise several series of one head on one grid, as one wherever they help each other.

    Series that are distorted otherwise are denoised apart, with a warning.

    Parameters
    ----------
    data, bvals, bvecs, phase, imaginary : sequences
        One item a series, each as `denoise` takes it.
    metadata : sequence of dict, optional
        Each series' BIDS fields, such as ``PhaseEncodingDirection``. Where they do not tell
        whether two series are distorted alike, their images do.
    mask, noise_in, slice_axis, settings, **options
        As for `denoise`. They hold for all series.

    Returns
    -------
    list of ndarray
        The result of each series.

    Examples
    --------
    >>> import numpy as np
    >>> runs = np.random.default_rng(0).normal(100, 10, (2, 24, 24, 8, 6))
    >>> [clean.shape for clean in denoise_joined(runs, preset="fast", steps=20)]
    [(24, 24, 8, 6), (24, 24, 8, 6)]
    """
    from pydra_difusion.method.group import Group
    from pydra_difusion.method.joined import Candidate, group_series

    settings, runtime = _split_options(settings, options)
    lists = _one_a_series(len(data), bvals=bvals, bvecs=bvecs, phase=phase, imaginary=imaginary)
    [metadata] = _one_a_series(len(data), metadata=metadata)
    series = [
        _series(f"data[{index}]", mask, slice_axis, settings, *arrays)
        for index, arrays in enumerate(zip(data, *lists, strict=True))
    ]
    for each in series:
        if each.shape[:3] != series[0].shape[:3]:
            cause = f"has {each.shape[:3]} voxels and data[0] has {series[0].shape[:3]}"
            raise InputError(each.name, cause, "Denoise each on its own")
        Group([each], settings, runtime).check()
    groups, notes = group_series(
        [
            Candidate.in_memory(each.read(), fields or {}, each.is_complex)
            for each, fields in zip(series, metadata, strict=True)
        ]
    )
    _warn(f"data[{index}] {note}" for index, note in notes)
    denoised = {}
    for group in groups:
        result = _run([series[index] for index in group], settings, runtime, noise_in)
        for index, member, record in zip(group, result.members, result.records, strict=True):
            _warn(f"data[{index}]: {message}" for message in record["warnings"])
            denoised[index] = _shaped_like(data[index], member.part_of(result.denoised))
    return [denoised[index] for index in range(len(data))]


def _series(
    name: str,
    mask: ArrayLike | None,
    slice_axis: int,
    settings: Settings,
    data: ArrayLike,
    bvals: ArrayLike | None,
    bvecs: ArrayLike | None,
    phase: ArrayLike | None,
    imaginary: ArrayLike | None,
) -> Series:
    import numpy as np

    from pydra_difusion.method.group import Series
    from pydra_difusion.scan.limits import checked_shape
    from pydra_difusion.scan.series import scan_from_arrays

    def read() -> Scan:
        try:
            scan = scan_from_arrays(
                array, bvals, bvecs, mask, slice_axis, settings.b0_threshold, phase, imaginary
            )
        except InputError as error:
            raise error if name == "data" else InputError(f"{name}: {error}") from None
        return attrs.evolve(scan, name=name)

    array = np.asarray(data)
    is_complex = np.iscomplexobj(array)
    has_phase = is_complex or phase is not None or imaginary is not None
    shape = checked_shape(name, array.shape, array.dtype)
    return Series(name, shape, is_complex, has_phase, read)


def _run(
    series: list[Series],
    settings: Settings,
    runtime: Runtime,
    noise_in: ArrayLike | None,
    model: Model | None = None,
    error: bool = False,
) -> Result:
    from pydra_difusion.method.group import Group
    from pydra_difusion.method.noise.given import GivenNoise
    from pydra_difusion.method.pipeline import train_model
    from pydra_difusion.method.training.device import choose_compute
    from pydra_difusion.scan.series import series_of

    choose_compute(runtime)  # refuses an absent device before any work
    read_noise = (
        None
        if noise_in is None
        else lambda: GivenNoise("noise_in", series_of("noise_in", noise_in))
    )
    group = Group(series, settings, runtime, read_noise)
    group.check(error)
    return group.denoise(lambda scan: model or train_model([lambda: scan], settings, runtime))


def _one_a_series(count: int, **lists: Sequence[Any] | None) -> list[Sequence[Any]]:
    for name, items in lists.items():
        if items is not None and len(items) != count:
            cause = f"has {len(items)} items and data has {count}"
            raise InputError(name, cause, "Give a list with one for each series")
    return [[None] * count if items is None else items for items in lists.values()]


def _split_options(
    settings: Settings | None, options: dict[str, object]
) -> tuple[Settings, Runtime]:
    config = load_config(None, **(attrs.asdict(settings) if settings else {}) | options)
    return config.settings, config.runtime


def _warn(messages: Iterable[str]) -> None:
    for message in messages:
        warnings.warn(message, DifusionWarning, stacklevel=3)


def _shaped_like(data: ArrayLike, series: np.ndarray) -> np.ndarray:
    import numpy as np

    return series.reshape(np.shape(data), order="F")
