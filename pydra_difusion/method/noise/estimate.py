"""The noise of a scan: its level in each place and volume, and its colour."""

import attrs
import numpy as np
from scipy import ndimage
from threadpoolctl import threadpool_limits

from pydra_difusion.method.noise.evidence import HARMFUL, MOST_ROUGHNESS, Evidence
from pydra_difusion.method.noise.levels import lowering, measure_levels
from pydra_difusion.method.noise.model import REACH, WHITE, Noise
from pydra_difusion.method.noise.spread import spread_under
from pydra_difusion.method.noise.windows import PADDED, STRIDE, WINDOW, Readings, WindowReader
from pydra_difusion.method.parallel import Workers, working
from pydra_difusion.method.prepare.stack import Stack

_ROUNDS_OF_LEVELS = 3
_MOST_COMMON = 0.4  # signal that two slices have in common, over their noise
#: A first estimate within this factor of the second opinion loses a tenth of the gain at most.
_AGREEMENT = 1.15
_AIR_ALLOWANCE = 1.3  # for the g-factor, when nothing but the air can be trusted

# Each limit of raw noise lies between what raw noise gives, and what the usual processing does.
_MOST_SLICE_CORRELATION = 0.18  # 0 plus what anatomy adds; linear resampling gives 0.25
_MOST_UNEVENNESS = 2  # raw noise fills all eigenvectors alike, which gives 1
_MOST_KURTOSIS = 4  # a Gaussian has 3, and 4.1 where σ doubles within a window
_MOST_LOWERING = 20  # the air is then all but free of noise
_NOT_RAW = "If the scan was denoised or resampled already, denoise the original instead."
_NO_NOISE = "no noise could be measured in it, so it does not look raw"


def estimate_noise(stack: Stack, threads: int = 1, coils: float = 1) -> Noise:
    """Measure the noise of a scan, or say why that cannot be done."""
    reader = WindowReader(stack, np.ones(len(stack.data), np.float32), coils)
    if len(stack.volumes) < 2:
        return _unknown(reader, "it has fewer than two volumes of measurements")
    if min(stack.shape[1:]) < WINDOW * (3 if reader.thin else 1) or not stack.tissue.any():
        return _unknown(reader, "it has too few voxels for its noise to be measured")
    with threadpool_limits(1), working(threads) as workers:
        noise = _estimate(reader, workers)
        for _ in range(_ROUNDS_OF_LEVELS):
            if (
                not noise.sigma.any()
                or ((change := measure_levels(reader, noise.sigma, workers)) == 1).all()
            ):
                break
            reader.levels[stack.volumes] *= change
            reader.levels[stack.volumes] /= np.median(reader.levels[stack.volumes])
            noise = _estimate(reader, workers)
    noise.levels[stack.volumes] *= lowering(stack, noise.levels)
    return noise


def _estimate(reader: WindowReader, workers: Workers) -> Noise:
    """The noise, given the volumes' levels."""
    readings = Readings(*map(np.stack, zip(*workers.map(reader.read, reader.starts), strict=True)))
    stack = reader.stack
    if not readings.spread.any():
        return _unknown(reader, _NO_NOISE)
    evidence = Evidence(readings, max(1, len(reader.volumes) // 4), stack.is_magnitude)
    noise = _first_estimate(reader, evidence)
    noise = _with_second_opinion(noise, reader, evidence)
    if np.median(noise.magnitude_std[stack.tissue]) < 1e-5 * abs(stack.means[stack.volumes]).mean():
        return _unknown(reader, _NO_NOISE)
    return attrs.evolve(noise, notes=(*_doubts_of_rawness(noise, reader, evidence), *noise.notes))


def _first_estimate(reader: WindowReader, evidence: Evidence) -> Noise:
    """From all that the windows read, but for those in which anatomy joins the two slices."""
    readings, across = evidence.readings, evidence.slice_correlation
    across = 0 if reader.thin or across <= _MOST_SLICE_CORRELATION else across
    common = ndimage.median_filter(readings.common, 3, mode="nearest")
    most = (across + _MOST_COMMON) / (1 - across)
    clean = common <= max(np.quantile(common[evidence.tissue], 0.25), most)
    used = evidence.tissue & clean
    # What the two slices' noise has in common is missing from their difference.
    sigma, spread = (
        _smooth_map(values * clean / np.sqrt(1 - across), used, reader)
        for values in (readings.sigma, readings.spread)
    )
    colour = _autocorrelation(readings.power[used])
    return Noise(sigma, spread, colour, reader.levels, across, reader.coils)


def _with_second_opinion(first: Noise, reader: WindowReader, evidence: Evidence) -> Noise:
    """`first`, unless it holds anatomy: then no more than the finest detail and the air allow."""
    readings, tissue = evidence.readings, reader.stack.tissue
    gain = evidence.fine_gain * np.sqrt(1 - first.slice_correlation)
    fine = readings.fine_spread / gain
    if not (measured := evidence.tissue & (fine > 0)).any():
        return first
    second = _smooth_map(fine, measured, reader)
    excess, in_places = np.quantile(first.magnitude_std[tissue] / second[tissue], [0.5, 0.9])
    if excess <= _AGREEMENT and in_places <= HARMFUL and not evidence.holds_anatomy:
        spread = spread_under(first.sigma, first, reader.stack)
        return attrs.evolve(first, magnitude_std=spread, smooth_std=first.magnitude_std)

    spread, failure, notes = np.minimum(first.magnitude_std, second), None, []
    if evidence.holds_anatomy or excess > HARMFUL:  # then the finest detail holds some anatomy too
        spread = spread.clip(None, evidence.quietest(fine))
        if evidence.air is not None:
            in_air = np.median(readings.sigma[evidence.air]) / np.sqrt(1 - first.slice_correlation)
            spread = spread.clip(None, _AIR_ALLOWANCE * in_air)
        elif evidence.fine_roughness > MOST_ROUGHNESS:
            failure = (
                "its noise cannot be told from its signal, and it has no air to measure it in; "
                "either it has too few volumes for so little noise, or it does not look raw"
            )
    spread = spread.clip(1e-30).astype(np.float32)
    lowered_by = float(np.median(first.magnitude_std[tissue] / spread[tissue]))
    if lowered_by > HARMFUL:
        notes.append(
            f"The first estimate of the noise held anatomy, and was {lowered_by:.1f} times what "
            "the air and the finest detail allow. The lower was used, so some noise may remain."
        )
    lags = np.arange(-REACH, REACH + 1)
    colour = np.outer(*(correlation ** (lags**2) for correlation in evidence.in_plane_correlation))
    return attrs.evolve(
        first,
        sigma=first.sigma * (spread / first.magnitude_std),
        magnitude_std=spread,
        autocorrelation=colour,
        lowered_by=lowered_by,
        notes=tuple(notes),
        failure=failure,
    )


def _doubts_of_rawness(noise: Noise, reader: WindowReader, evidence: Evidence) -> list[str]:
    """Raw noise shows as such in the air or in the quietest tissue, whatever the head did."""
    readings, stack = evidence.readings, reader.stack
    if (
        evidence.least(readings.unevenness) > _MOST_UNEVENNESS
        or evidence.least(readings.kurtosis) > _MOST_KURTOSIS
        or noise.lowered_by > _MOST_LOWERING
    ):
        return [f"The noise does not look raw. {_NOT_RAW}"]
    if noise.slice_correlation and not stack.scan.is_3d:
        return [
            f"Neighbouring slices' noise is correlated ({noise.slice_correlation:.2f}), which was "
            f"allowed for. Unless this is a 3D acquisition, it does not look raw. {_NOT_RAW}"
        ]
    return []


def _unknown(reader: WindowReader, failure: str) -> Noise:
    nothing = np.zeros(reader.stack.shape, np.float32)
    return Noise(nothing, nothing, WHITE, reader.levels, coils=reader.coils, failure=failure)


def _autocorrelation(power: np.ndarray) -> np.ndarray:
    lags = np.arange(-REACH, REACH + 1)
    overlap = WINDOW - abs(lags)
    sums = np.fft.irfft2(power.astype(float), (PADDED, PADDED))[:, lags[:, None], lags]
    covariance = np.median(sums, 0) / np.outer(overlap, overlap)
    return covariance / covariance[REACH, REACH]


def _smooth_map(values: np.ndarray, tissue: np.ndarray, reader: WindowReader) -> np.ndarray:
    """The windows' `values` at every voxel. Where one is 0, the nearest other stands in."""
    nearest = ndimage.distance_transform_edt(
        values == 0, return_distances=False, return_indices=True
    )
    grid = ndimage.median_filter(values[tuple(nearest)], 3, mode="nearest")
    grid = ndimage.gaussian_filter(grid, 0.7, mode="nearest").clip(np.median(values[tissue]) / 5)
    centres = [
        reader.starts + (0 if reader.thin else 0.5),
        *(np.arange(n) * STRIDE + (WINDOW - 1) / 2 for n in grid.shape[1:]),
    ]
    for size, known in zip(reader.stack.shape, centres, strict=True):
        weights = [np.interp(np.arange(size), known, one) for one in np.eye(len(known))]
        grid = np.tensordot(grid, weights, (0, 0))
    return grid.astype(np.float32)
