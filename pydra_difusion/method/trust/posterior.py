"""How far the truth may lie from a model's estimate, by its answers to added noise.

An estimator of least error with the Jacobian J, on noise of covariance C, leaves an error of
covariance J C (Tweedie's formula, second order). Its answer J n to noise n has the covariance
J C Jᵀ, which is the noise that it lets through. The rest is bias: signal that it took for noise.
That is modelled as independent between principal components, along which J is nearly diagonal.

No network is quite such an estimator. So the size of the bias is checked against the residual,
which holds the bias and the noise that was removed (Stein's estimate of risk).

Images are (volume, row, column) and series (volume, slice, row, column), in units of the noise.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import attrs
import numpy as np

from pydra_difusion.method.noise.synthesis import NoiseField, mixed
from pydra_difusion.method.prepare.blurring import blur
from pydra_difusion.method.prepare.prepared import PreparedScan
from pydra_difusion.method.trust.probe import Result, Sampler, noise_field
from pydra_difusion.scan.gradients import contrast_of
from pydra_difusion.support.messages import Progress

_PROBES = 4
_STEP = 0.15  # of σ. More noise would open the network's gates, and less drown in its rounding.
_POOLING = 0.8  # voxels: the width over which their answers are averaged
_LEVELS = 24  # of directional contrast, each with twice the energy of the last
_LEAST_ENERGY = 1 / 16  # of the first level

# What is believed before the residual is seen. Tuned on phantoms of SNR 10 to 50.
_GAIN_SD, _GAIN_RANGE = 0.7, (0.3, 2.5)  # of the true bias over the modelled one, as variances
_VARIANCE_SD = 0.015  # by which the noise's fitted variance may be off


@attrs.frozen(eq=False)
class Posterior:
    """Series in half precision, which is ample for values of the size of the noise."""

    residual: np.ndarray  # the scan less the estimate
    std: np.ndarray  # of the truth about the estimate
    bias_std: np.ndarray  # of each component, in the place of the volumes
    bias_correlation: np.ndarray  # (component, 3): with the next slice, row and column
    basis: np.ndarray  # (volume, component)


class _Probed(NamedTuple):
    residual: np.ndarray
    passed_std: np.ndarray  # of each component
    bias_std: np.ndarray  # likewise
    level: np.ndarray  # (row, column): that of each voxel's contrast
    sums: np.ndarray  # (3, level) over the tissue: 1, the bias as modelled, and as shown
    bias_covariance: np.ndarray  # (component, 3), summed over the tissue: lag 0, a row, a column


def measure_posterior(sampler: Sampler, basis: np.ndarray, seed: int) -> Posterior:
    """Probe every slice. `basis` has the principal components in its columns."""
    scan = sampler.scan
    fields = [
        noise_field(sampler, [seed, 1, probe], sampler.workers.count + 4)
        for probe in range(_PROBES)
    ]
    residual, std, bias_std = np.empty((3, len(basis), *scan.stack.shape), np.float16)
    covariance, sums = np.zeros((len(basis), 3)), np.zeros((3, _LEVELS))
    levels = np.empty(scan.stack.shape, np.uint8)
    for slice_index, found in _each_slice(sampler, partial(_probe, sampler, basis, fields)):
        (
            residual[:, slice_index],
            std[:, slice_index],
            bias_std[:, slice_index],
            levels[slice_index],
        ) = found[:4]
        covariance += found.bias_covariance
        sums += found.sums
    gains = np.array([_bias_gain(sums, level) for level in range(_LEVELS)], np.float32)
    for slice_index, level in enumerate(levels):
        passed, bias = (each[:, slice_index].astype(np.float32) ** 2 for each in (std, bias_std))
        bias *= gains[level]
        std[:, slice_index] = np.sqrt(np.tensordot(basis**2, passed + bias, 1))
        bias_std[:, slice_index] = np.sqrt(bias)
    in_plane = covariance[:, 1:] / covariance[:, :1].clip(1e-6)
    correlation = np.c_[in_plane.mean(1), in_plane]
    return Posterior(residual, std, bias_std, correlation, basis)


def draw_error(sampler: Sampler, posterior: Posterior, seed: int, number: int) -> np.ndarray:
    """A series that is distributed as the truth is about the estimate."""
    scan, shape = sampler.scan, sampler.scan.stack.shape
    rng, error = np.random.default_rng([seed, 2, number]), np.empty(posterior.std.shape, np.float32)
    for component, correlation in enumerate(posterior.bias_correlation):
        bias = rng.standard_normal([side + 2 for side in shape], np.float32)
        for axis in range(3):
            along = bias.swapaxes(0, axis)
            bias = mixed(along[:-2], along[1:-1], along[2:], correlation[axis]).swapaxes(0, axis)
        error[component] = bias * posterior.bias_std[component]
    field = noise_field(sampler, [seed, 3, number], sampler.workers.count + 4)

    def of_slice(slice_index: int) -> np.ndarray:
        out = scan.read(slice_index) - posterior.residual[:, slice_index]
        _, answer = _answer(sampler, field, slice_index, out, relative_std(scan, slice_index, out))
        return answer + np.tensordot(posterior.basis, error[:, slice_index], 1)

    for slice_index, images in _each_slice(sampler, of_slice):
        error[:, slice_index] = images
    return error


def relative_std(scan: PreparedScan, slice_index: int, out: np.ndarray) -> np.ndarray:
    """The noise of each value of a slice whose estimate is `out`. Near the floor it is narrower."""
    return np.sqrt(scan.relative_variance(out, slice_index))


def _each_slice(sampler: Sampler, work: Callable[[int], Result]) -> Iterator[tuple[int, Result]]:
    progress = Progress(slices := sampler.scan.stack.shape[0])
    for slice_index, found in enumerate(sampler.workers.map(work, range(slices))):
        yield slice_index, found
        progress.advance()


def _probe(
    sampler: Sampler, basis: np.ndarray, fields: list[NoiseField], slice_index: int
) -> _Probed:
    scan, out = sampler.scan, sampler.rerun(slice_index)
    std, tissue = relative_std(scan, slice_index, out), scan.stack.tissue[slice_index]
    sums, covariance = np.zeros((3, *out.shape), np.float32), np.zeros((len(out), 3))
    for field in fields:
        noise, answer = (
            np.tensordot(basis.T, images, 1)
            for images in _answer(sampler, field, slice_index, out, std)
        )
        sums += noise * noise, answer * noise, answer * answer
        covariance += _lagged_products(answer * tissue, (noise - answer) * tissue)
    # Dividing by the noise that was drawn, and not by that expected, takes its chance out.
    drawn, total, passed = blur(sums, _POOLING)
    expected = np.tensordot(basis.T**2, std**2, 1)
    total, passed = total * expected / drawn, passed * expected / drawn
    bias, residual = (total - passed).clip(0), scan.read(slice_index) - out
    level, removed = _contrast_level(scan, out), expected - 2 * total + passed
    terms = np.full(level.shape, len(out)), bias.sum(0), (residual**2 - removed).sum(0)
    by_level = np.stack([np.bincount(level[tissue], term[tissue], _LEVELS) for term in terms])
    return _Probed(residual, np.sqrt(passed), np.sqrt(bias), level, by_level, covariance)


def _contrast_level(scan: PreparedScan, out: np.ndarray) -> np.ndarray:
    """Fibres hide more signal under their noise than isotropic tissue, so they are judged apart."""
    contrast = contrast_of(out, scan.stack.shells)
    energy = blur((contrast**2).sum(0), 1) / _LEAST_ENERGY
    return np.log2(energy.clip(1)).clip(0, _LEVELS - 1).astype(np.uint8)


def _bias_gain(sums: np.ndarray, level: int) -> float:
    """The true bias over the modelled one near a `level` of contrast, as a ratio of variances.

    The residual's word counts for less where an error in σ, or chance, could account for it.
    """
    count, *terms = sums @ np.exp(-0.5 * (np.arange(_LEVELS) - level) ** 2) + 1e-9
    modelled, shown = np.array(terms) / count
    doubt = _VARIANCE_SD**2 + 2 / count
    change = (shown - modelled) * modelled / (modelled**2 + doubt / _GAIN_SD**2)
    return float(np.clip(1 + change, *_GAIN_RANGE))


def _answer(
    sampler: Sampler, field: NoiseField, slice_index: int, out: np.ndarray, std: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A slice's noise n, and J n."""
    noise, around = (
        std * field(slice_index),
        std * np.stack([field(slice_index - 1), field(slice_index + 1)]),
    )
    noisier = sampler.rerun(slice_index, _STEP * noise, _STEP * around)
    return noise, (noisier - out) / _STEP


def _lagged_products(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Each image's sum of a × b: in place, a row apart, and a column apart."""
    pairs = (a, b), (a[:, 1:], b[:, :-1]), (a[:, :, 1:], b[:, :, :-1])
    return np.stack([np.einsum("vij,vij->v", *pair) for pair in pairs], 1)
