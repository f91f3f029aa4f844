"""Denoising arrays, with no files and no workflow."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, overload

import attrs

from pydra_difusion.method.registry import require_error_bars
from pydra_difusion.settings import Runtime, Settings
from pydra_difusion.support.errors import DifusionWarning, InputError, refusal
from pydra_difusion.support.fields import build
from pydra_difusion.support.files import PathLike

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import ArrayLike

    from pydra_difusion.method.noise.given import GivenNoise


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
    import numpy as np

    from pydra_difusion.method.model import load_model
    from pydra_difusion.method.pipeline import denoise_scan
    from pydra_difusion.method.prepare.prepared import PreparedScan
    from pydra_difusion.scan.series import gives_complex, require_array_memory, scan_from_arrays

    chosen, runtime = _chosen(settings, options, "denoise")
    trained = load_model(model) if model else None
    if error or draws:
        require_error_bars((trained.settings if trained else chosen).method, draws)
    require_array_memory(data, phase, imaginary, bool(error or draws))
    given = data, bvals, bvecs, mask, slice_axis, chosen.b0_threshold, phase, imaginary
    scan = scan_from_arrays(*given)
    has_phase = scan.complex_data is not None
    as_complex = gives_complex("data", chosen.output_type, np.iscomplexobj(data), has_phase)
    prepared, outcome = denoise_scan(scan, chosen, runtime, trained, _given_noise(noise_in))
    _warn(outcome.warnings)
    result = prepared.result(as_complex)
    shaped = partial(_shaped, np.shape(data))
    if not (error or draws):
        return shaped(result)

    from pydra_difusion.method.trust.error import ErrorBars

    assert outcome.model
    raw = PreparedScan.of(scan_from_arrays(*given), prepared.noise, prepared.motion)
    raw = raw.with_output_type(chosen.output_type)
    # Draws are made later, by when the caller may have changed the result.
    bars = ErrorBars(raw, result.copy("K") if draws else result, outcome.model, chosen, runtime)
    drawn = (shaped(bars.draw(number + 1)) for number in range(draws))
    return WithError(shaped(result), shaped(bars.rms()) if error else None, drawn)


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
    import numpy as np

    from pydra_difusion.method.joined import Candidate, group_series, with_numbering
    from pydra_difusion.method.pipeline import denoise_scan
    from pydra_difusion.scan.joining import join_scans
    from pydra_difusion.scan.series import (
        gives_complex,
        require_array_memory,
        require_scan_memory,
        scan_from_arrays,
    )

    chosen, runtime = _chosen(settings, options, "denoise_joined")
    lists = _one_a_series(
        len(data), bvals=bvals, bvecs=bvecs, phase=phase, imaginary=imaginary, metadata=metadata
    )
    scans, candidates, as_complex = {}, [], []
    for place, (values, *table, angle, second, fields) in enumerate(zip(data, *lists, strict=True)):
        name, is_complex = f"data[{place}]", np.iscomplexobj(values)
        if (grid := np.shape(values)[:3]) != np.shape(data[0])[:3]:
            cause = f"has {grid} voxels and data[0] has {np.shape(data[0])[:3]}"
            raise refusal(name, cause, "Denoise each on its own")
        try:
            require_array_memory(values, angle, second)
            given = values, table[0], table[1], mask, slice_axis, chosen.b0_threshold, angle, second
            scans[place] = attrs.evolve(scan_from_arrays(*given), name=name)
        except InputError as error:
            raise InputError(f"{name}: {error}") from None
        has_phase = scans[place].complex_data is not None
        as_complex.append(gives_complex(name, chosen.output_type, is_complex, has_phase))
        candidates.append(Candidate.in_memory(scans[place], fields or {}, is_complex))
    groups, notes = group_series(candidates)
    _warn(f"data[{place}] {note}" for place, note in notes)
    del candidates  # so that each copy goes once it has been joined
    results = {}
    for group in groups:
        volumes = sum(scans[place].data.shape[3] for place in group)
        x, y, z, _ = scans[group[0]].data.shape
        require_scan_memory("data", (x, y, z, volumes), scans[group[0]].complex_data is not None)
        loaders = [partial(scans.pop, place) for place in group]
        scan, members = join_scans(loaders, volumes, rescale=noise_in is None)
        prepared, outcome = denoise_scan(scan, chosen, runtime, None, _given_noise(noise_in))
        result = prepared.result(as_complex[group[0]])
        for place, member in zip(group, members, strict=True):
            told = with_numbering(outcome.warnings, member) if members[1:] else outcome.warnings
            _warn(f"data[{place}]: {message}" for message in told)
            results[place] = _shaped(np.shape(data[place]), member.part_of(result))
    return [results[place] for place in range(len(data))]


def _one_a_series(count: int, **lists: Sequence[Any] | None) -> list[Sequence[Any]]:
    for name, items in lists.items():
        if items is not None and len(items) != count:
            cause = f"has {len(items)} items and data has {count}"
            raise refusal(name, cause, "Give a list with one for each series")
    return [[None] * count if items is None else items for items in lists.values()]


def _chosen(
    settings: Settings | None, options: dict[str, object], caller: str
) -> tuple[Settings, Runtime]:
    of_runtime = {k: options.pop(k) for k in attrs.fields_dict(Runtime) if k in options}
    runtime = build(Runtime, of_runtime, caller)
    return build(Settings, (attrs.asdict(settings) if settings else {}) | options, caller), runtime


def _given_noise(noise_in: ArrayLike | None) -> GivenNoise | None:
    from pydra_difusion.method.noise.given import GivenNoise
    from pydra_difusion.scan.series import series_of

    return None if noise_in is None else GivenNoise("noise_in", series_of("noise_in", noise_in))


def _warn(messages: Iterable[str]) -> None:
    for message in messages:
        warnings.warn(message, DifusionWarning, stacklevel=3)


def _shaped(shape: tuple[int, ...], series: np.ndarray) -> np.ndarray:
    return series.reshape(shape, order="F")
