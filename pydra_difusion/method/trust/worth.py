"""How many averaged scans a result is worth: a raw map's squared error over the result's.

The truth is unknown, so the estimate stands in for it. The raw map's error is then simulated. That
of the result is the noise that it lets through, which its answer to added noise shows, and the
signal that it lost, which is what was removed beyond that noise. This is Stein's unbiased estimate
of risk (SURE), taken in the maps. Samples are (volume, voxel), in units of σ.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pydra_difusion.method.eigensystem import eigensystem
from pydra_difusion.method.least_squares import weighted_least_squares
from pydra_difusion.method.noise.model import remove_floor
from pydra_difusion.method.trust.probe import Probe
from pydra_difusion.scan.gradients import Gradients

#: By name, as (voxel, component). Squared differences of `direction` are the sine² of the angle.
Maps = dict[str, np.ndarray]
MAPS = ("fa", "md", "direction")  # in which a result has a worth
MAX_VOXELS, _MIN_VOXELS = 4000, 100
_STEP = 0.25  # small enough for a map to answer in proportion
_USUAL = 0.995  # the share of the voxels that count
_MIN_SNR = 2.5  # of the brightest quarter of the volumes; below it no map answers in proportion
_MIN_FA, _MD_RANGE = 0.2, (0.1, 1.5)  # the latter in µm²/ms
_MIN_SIGNAL = 0.05  # times σ, so that it has a logarithm
_TENSOR = [1, 2, 3, 2, 4, 5, 3, 5, 6]  # the fit's coefficient for each element
_MAX_CONDITION = 1e4


class Samples(NamedTuple):
    """Voxels of white matter, all with the noise floor that the scan has."""

    estimate: np.ndarray  # the best that there is of the truth
    removed: np.ndarray  # from the raw scan
    noise: np.ndarray  # drawn like the scan's own
    noise_left: np.ndarray  # of that, in the result


def monomials(bvecs: np.ndarray, degree: int) -> np.ndarray:
    """Each product of `degree` coordinates of the (volume, 3) `bvecs`, as (product, volume)."""
    products = itertools.combinations_with_replacement(range(3), degree)
    return np.stack([bvecs[:, axes].prod(1) for axes in products])


def design_matrix(table: Gradients | None) -> np.ndarray | None:
    """That of the tensor, with kurtosis if several shells allow; None if neither can be fitted."""
    if table is None or table.bvecs is None:
        return None
    b = np.where(table.weighted, table.bvals, 0) / 1000
    tensor = [np.ones_like(b), *(-b * monomials(table.bvecs, 2) * np.c_[[1, 2, 2, 1, 2, 1]])]
    kurtosis = [*tensor, *(b**2 * monomials(table.bvecs, 4))]
    for columns in (kurtosis, tensor) if len(table.shells) > 1 else (tensor,):
        if len(columns) <= len(b) and np.linalg.cond(columns) < _MAX_CONDITION:
            return np.transpose(columns)
    return None


def fit_maps(signals: np.ndarray, design: np.ndarray) -> Maps:
    """The maps of the tensor of `signals` in units of σ, by weighted least squares."""
    fit = weighted_least_squares(design, signals.T.clip(_MIN_SIGNAL))
    ordered, vectors = eigensystem(fit.T[_TENSOR].reshape(3, 3, -1))
    values = ordered.T
    md = values.mean(1, keepdims=True)
    axis = vectors[0].T
    fa = np.sqrt(1.5 * ((values - md) ** 2).sum(1) / ((values**2).sum(1) + 1e-30)).clip(0, 1)
    direction = (axis[:, :, None] * axis[:, None]).reshape(-1, 9) / 2**0.5
    anisotropy = fit[:, _TENSOR] - md * np.eye(3).ravel()
    return {"fa": fa[:, None], "md": md, "direction": direction, "anisotropy": anisotropy}


def estimate_worth(
    samples: Samples,
    fit: Callable[[np.ndarray], Maps],
    coils: float | None,
    floor_removed: bool,
    seed: int,
) -> dict[str, float] | None:
    """The worth in each map, of a magnitude of so many `coils`, or with None of signed values.

    It is None if too few voxels are like white matter, and far enough above the floor.
    """
    rng = np.random.default_rng([seed, 6])

    def signal(mean: np.ndarray) -> np.ndarray:
        return remove_floor(mean, coils) if coils else mean

    def of_result(mean: np.ndarray) -> Maps:
        return fit(signal(mean) if floor_removed else mean)

    maps = fit(signal(samples.estimate))
    white = (maps["fa"] > _MIN_FA) & (maps["md"] > _MD_RANGE[0]) & (maps["md"] < _MD_RANGE[1])
    white = white[:, 0] & (np.quantile(samples.estimate, 0.75, axis=0) > _MIN_SNR)
    if white.sum() < _MIN_VOXELS:
        return None
    samples = Samples(*(each[:, white] for each in samples))
    raw = signal(samples.estimate) + rng.standard_normal(samples.estimate.shape)
    if coils:
        raw = np.sqrt(raw**2 + rng.chisquare(2 * coils - 1, raw.shape))
    true = {name: values[white] for name, values in maps.items()}
    simulated = fit(raw)
    centre = true if floor_removed else fit(samples.estimate)
    moved = [of_result(samples.estimate + _STEP * change) for change in samples[1:]]

    def of_map(name: str) -> float:
        removed, noise, left = ((each[name] - centre[name]) / _STEP for each in moved)
        # The few voxels whose two largest diffusivities are nearly equal would outweigh all others.
        size = (removed**2 + noise**2).sum(1)
        usual = size <= np.quantile(size, _USUAL)

        def mean_square(values: np.ndarray) -> float:
            return float(np.mean(values[usual] ** 2))

        lost = max(mean_square(removed) - mean_square(noise - left), 0)
        of_floor, of_raw = (mean_square(each[name] - true[name]) for each in (centre, simulated))
        # At full size, noise moves a map more than in proportion; the result's noise does in part.
        excess = of_raw / (mean_square(noise) + of_floor + 1e-30) - 1
        share_left = min(mean_square(left) / (mean_square(noise) + 1e-30), 1)
        error = (mean_square(left) + lost + of_floor) * (1 + excess * share_left)
        return round(of_raw / (error + 1e-30), 2)

    return {name: of_map(name) for name in MAPS}


def worth_in_white_matter(
    probe: Probe, samples: Samples, floor_removed: bool, seed: int
) -> dict[str, float] | None:
    """The worth, by `samples` of a probe's tissue in units of the noise; None with no tensor."""
    scan = probe.scan
    noise = probe.scan.noise
    table = probe.scan.stack.scan.gradients
    design = design_matrix(table and table.select(scan.stack.volumes))
    if design is None:
        return None
    white = np.flatnonzero(probe.white_matter)
    white = white[:: math.ceil(len(white) / MAX_VOXELS)]
    to_sigma = (noise.magnitude_std[probe.places] / noise.sigma[probe.places])[white]
    return estimate_worth(
        Samples(*(each[:, white] * to_sigma for each in samples)),
        lambda signals: fit_maps(signals * scan.levels[:, 0], design),
        noise.coils if scan.stack.is_magnitude else None,
        floor_removed,
        seed,
    )
