"""The few patterns over volumes in which a voxel's signal can change. Noise fills all others too.

Samples are (volume, voxel), and patterns are (pattern, volume), in units of the noise.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from pydra_difusion.method.prepare.stack import Stack

_TENSOR_PATTERNS, ORDER_4_PATTERNS = 5, 9
_MAX_FURTHER = 40  # with those of order 4, all harmonics up to order 8 and some of a second shell
_ABOVE_NOISE = 2.5  # a further pattern's variance over the noise's; tuned on crossing phantoms
_MIN_NORM = 0.01  # of a pattern that is left once others are taken out, over what it had


class Patterns(NamedTuple):
    """Orthonormal rows, by what they describe. Any but the first may have none."""

    decay: np.ndarray  # brightness and mean diffusivity
    shells: np.ndarray  # whatever else differs between b-values, such as kurtosis
    tensor: np.ndarray  # anisotropy and direction
    crossing: np.ndarray  # harmonics of order 4, and any further contrast that neighbours share


def find_patterns(stack: Stack, smoothed: np.ndarray, noise_variance: float) -> Patterns:
    """The patterns of a scan, from `smoothed` samples of its tissue and their noise's variance.

    Those of the tensor and of order 4 follow from the gradient table. Without directions they are
    taken to be the leading principal components, which in a brain they nearly are.
    """
    groups = np.zeros((len(stack.groups), len(smoothed)))
    for row, group in zip(groups, stack.groups, strict=True):
        row[group] = len(group) ** -0.5
    signal = group_means(smoothed, stack).clip(0.1)
    attenuation = np.log(signal.max() / signal)
    decay = _orthonormal(np.stack([signal, signal * attenuation]))
    shells = _orthonormal(groups, decay)

    samples = smoothed.astype(float)
    second_moments = samples @ samples.T / samples.shape[1]
    table = stack.scan.gradients and stack.scan.gradients.select(stack.volumes)
    if table and table.bvecs is not None and table.weighted.any():
        bvals = table.bvals.round(-1)
        order_2, order_4 = (_harmonics(table.bvecs, table.weighted, order) for order in (2, 4))
        tensor = _orthonormal(order_2 * signal * bvals, groups)[:_TENSOR_PATTERNS]
        order_4 = _orthonormal(order_4 * signal * bvals**2, groups, tensor)[:ORDER_4_PATTERNS]
    else:
        leading = _principal(second_moments, noise_variance, groups)
        tensor = leading[:_TENSOR_PATTERNS]
        order_4 = leading[_TENSOR_PATTERNS:][:ORDER_4_PATTERNS]
    further = _principal(second_moments, noise_variance, groups, tensor, order_4)
    crossing = np.vstack([order_4, further[:_MAX_FURTHER]])
    return Patterns(*(rows.astype(np.float32) for rows in (decay, shells, tensor, crossing)))


def group_means(samples: np.ndarray, stack: Stack) -> np.ndarray:
    """For each volume, the mean of all `samples` of its b-value."""
    means = samples.mean(1)
    for group in stack.groups:
        means[group] = means[group].mean()
    return means


def _harmonics(bvecs: np.ndarray, weighted: np.ndarray, order: int) -> np.ndarray:
    """Rows that span the spherical harmonics of one `order`, by the addition theorem.

    The directions are rounded, so that neither their file's digits nor its axes change a result.
    """
    whole = np.round(1000 * bvecs)
    return special.eval_legendre(order, whole @ whole.T / 1000**2) * np.outer(weighted, weighted)


def _orthonormal(rows: np.ndarray, *others: np.ndarray) -> np.ndarray:
    """An orthonormal basis of what `rows` span beyond the orthonormal `others`."""
    if not len(rows):
        return rows
    scale = np.linalg.norm(rows, 2)
    for other in others:
        rows = rows - rows @ other.T @ other
    _, norms, basis = np.linalg.svd(rows, full_matrices=False)
    return basis[norms > _MIN_NORM * scale]


def _principal(moments: np.ndarray, noise_variance: float, *others: np.ndarray) -> np.ndarray:
    """The eigenvectors beyond the orthonormal `others` that stand above the noise, best first."""
    known = np.vstack(others)
    beyond = np.eye(len(moments)) - known.T @ known
    variances, vectors = np.linalg.eigh(beyond @ moments @ beyond)
    return vectors.T[variances > _ABOVE_NOISE * noise_variance][::-1]
