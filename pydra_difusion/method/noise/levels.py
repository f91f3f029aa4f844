"""The noise level of each volume, relative to the others.

Each window is projected on the weaker half of its eigenvectors, by P. The variance of each
volume's residual is then (P∘P) times the volumes' own variances, which least squares over all
windows recovers (Rao's MINQUE). Repeated b0s enter as their difference. Tissue and air are solved
apart, since each has faults of its own, and a level is believed only as far as both agree.
"""

import math
from functools import partial

import numpy as np

from pydra_difusion.method.noise.air import darkest
from pydra_difusion.method.noise.floor import magnitude_variance
from pydra_difusion.method.noise.windows import (
    FINE_VALUES,
    MOST_VOLUMES,
    WINDOW,
    WindowReader,
    as_windows,
    eigenvectors,
    finest_detail,
    mean_of,
    project,
    slice_difference,
)
from pydra_difusion.method.parallel import Workers
from pydra_difusion.method.prepare.stack import Stack

_MOST_PAIRS, _WINDOWS_A_PAIR = 8, 120
_FEWEST_WINDOWS, _FEWEST_CELLS = 20, 100
_MODEL_ERROR = 0.03  # of a log level: leaking anatomy, and a floor that is not quite χ
_NEGLIGIBLE = 0.1  # a level this far off loses under 5% of the gain
_FEWEST_NOISIER, _FEW_VOLUMES = 3, 9


def measure_levels(reader: WindowReader, sigma: np.ndarray, workers: Workers) -> np.ndarray:
    """The factors by which the levels of `reader` are off, for its stack's volumes.

    They are all exactly 1 if the data cannot tell them apart.
    """
    count = len(reader.stack.volumes)
    parts = math.ceil(count / MOST_VOLUMES)
    variances, errors = np.ones((2, count)), np.full((2, count), np.inf)
    chosen = (reader.stack.volumes[part::parts] for part in range(parts))
    for part, equations in enumerate(workers.map(partial(_equations, reader, sigma), chosen)):
        for kind, (design, observed) in enumerate(equations):
            if len(design) >= _FEWEST_WINDOWS:
                variances[kind, part::parts], errors[kind, part::parts] = _solve(design, observed)
    logs = np.log(variances) / 2
    logs -= np.median(logs, axis=1, keepdims=True)
    logs, error = _agreed(logs, np.hypot(errors / variances / 2, _MODEL_ERROR))
    # Anatomy and artefacts can only raise a level, and a level too high does harm.
    logs = logs.clip(None, max(np.sort(logs)[-min(_FEWEST_NOISIER, count)], 0))
    if not (abs(logs) > _NEGLIGIBLE + 2 * error).any():
        return np.ones(count)
    between = np.mean(logs**2)
    return np.exp(logs * np.maximum(between, logs**2) / (np.maximum(between, logs**2) + error**2))


def lowering(stack: Stack, levels: np.ndarray) -> np.ndarray:
    """Factors of at most 1 for those `levels` that a volume's own finest detail cannot bear.

    The weak eigenvectors hardly hold a lone b0, or any volume of a few, so `measure_levels` cannot
    see theirs. Here the volumes are compared where the scan is darkest.
    """
    cells = darkest(stack)[:, 1:, 1:]
    slices = np.argsort(cells.sum((1, 2)))[-_MOST_PAIRS:]
    if cells[slices].sum() < _FEWEST_CELLS:
        return np.ones(len(stack.volumes))
    images = np.stack([stack.read(index) for index in slices], 1)
    detail = abs(np.diff(np.diff(images, axis=3), axis=2))[:, cells[slices]].mean(1, float)
    detail = detail / levels[stack.volumes] if detail.all() else np.ones(len(detail))
    # Among many, a noisy volume must not lower the rest, nor the floor those of a high shell.
    quantile, least = (1, 0.8) if len(detail) <= _FEW_VOLUMES else (0.75, 0.62)
    ratios = detail / np.quantile(detail, quantile)
    return np.where(ratios < least, ratios, 1)


def _equations(
    reader: WindowReader, sigma: np.ndarray, volumes: np.ndarray
) -> list[tuple[np.ndarray, np.ndarray]]:
    """For tissue and for air, each window's (volume, volume) design and its residual variances."""
    stack, starts = reader.stack, reader.starts
    starts = starts[np.unique(np.linspace(0, len(starts) - 1, _MOST_PAIRS).round().astype(int))]
    every = max(1, as_windows(stack.valid[0])[..., 0, 0].size // _WINDOWS_A_PAIR)
    designs, observed, tissues = [], [], []
    for start in starts:
        readable, tissue, pair, valid, others = reader.windows(start, volumes, every)
        if not readable.any():
            continue
        local = as_windows(sigma[start])[readable].mean((1, 2), dtype=float)[:, None]
        weaker = eigenvectors(others)[..., : max(1, len(volumes) // 2)]
        projector = weaker @ weaker.swapaxes(1, 2)
        fine, cells = finest_detail(project(projector, pair), valid)
        variance = (slice_difference(fine) ** 2).sum((2, 3)) / cells.clip(1)[:, None] / local**2
        shrinkage = np.ones_like(variance)
        if stack.is_magnitude:  # in air it is the same for all volumes, whatever their level
            in_tissue = tissue[readable] > 0
            means = mean_of(pair, valid) / local
            shrinkage[in_tissue] = magnitude_variance(means[in_tissue], reader.coils)
        whole = cells == (WINDOW - 1) ** 2
        designs.append((projector**2 * shrinkage[:, None])[whole])
        observed.append(variance[whole])
        tissues.append(tissue[readable][whole])
    if not designs:
        return []
    design, variance, tissue = map(np.concatenate, (designs, observed, tissues))
    return [(design[where], variance[where]) for where in (tissue > 0, tissue == 0)]


def _solve(design: np.ndarray, observed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each volume's variance and its standard error. Windows full of anatomy count for less."""
    excess = observed.sum(1) / design.sum((1, 2))
    typical = max(np.median(excess), 1e-12)
    weights = 1 / np.maximum(excess / typical, 1) ** 2
    normal = np.tensordot(weights, design, 1)
    # A volume that the weak eigenvectors hardly hold stays at the level of the rest.
    inverse = np.linalg.inv(normal + np.eye(len(normal)))
    variance = inverse @ (weights @ observed + typical)
    error = typical * np.sqrt(2 * abs(np.diag(inverse)) / FINE_VALUES)
    return variance.clip(typical / 100), error * np.sqrt(variance.clip(typical / 100) / typical)


def _agreed(logs: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of tissue's and air's log levels, the one nearer 0, unless only one of them is known."""
    tissue, air = logs
    known = errors < np.maximum(3 * errors.min(0), _NEGLIGIBLE)
    nearer = np.where(tissue * air > 0, np.where(abs(tissue) < abs(air), tissue, air), 0)
    agreed = np.select([known.all(0), known[0], known[1]], [nearer, tissue, air], 0)
    return agreed, errors.min(0).clip(None, 10)
