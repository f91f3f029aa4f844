"""How far the truth may lie from a model's estimate, by its answer to added noise.

An estimator of least error with the Jacobian J, on noise of covariance C, leaves an error of
covariance J C (Tweedie's formula, second order). Its answer J n to noise n has the covariance
J C Jᵀ, which is the noise that it lets through. The rest is bias: signal that it took for noise.
That is modelled as independent between principal components, along which J is nearly diagonal.

No network is quite such an estimator. So the size of the bias is checked against the residual,
which holds the bias and the noise that was removed (Stein's estimate of risk).

Images are (volume, row, column) and series (volume, slice, row, column), in units of the noise.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from pydra_difusion.method.noise.synthesis import NoiseField
from pydra_difusion.method.prepare.blurring import blur
from pydra_difusion.method.prepare.prepared import PreparedScan
from pydra_difusion.method.trust.probe import Sampler, noise_field
from pydra_difusion.scan.gradients import contrast_of
from pydra_difusion.support.messages import Progress

_STEP = 0.15  # of σ. More noise would open the network's gates, and less drown in its rounding.
#: Voxels: the width over which the answer is averaged. Four draws of noise calibrate no better.
_POOLING = 1.1
_LEVELS = 24  # of directional contrast, each with twice the energy of the last
_MIN_ENERGY = 1 / 16  # of the first level

# What is believed before the residual is seen. Tuned on phantoms of SNR 10 to 50.
_GAIN_SD, _GAIN_RANGE = 0.7, (0.3, 2.5)  # of the true bias over the modelled one, as variances
_VARIANCE_SD = 0.015  # by which the noise's fitted variance may be off


class Posterior(NamedTuple):
    """Series in half precision, which is ample for values of the size of the noise."""

    residual: np.ndarray  # the scan less the estimate
    std: np.ndarray  # of the truth about the estimate


class _Probed(NamedTuple):
    residual: np.ndarray
    passed_std: np.ndarray  # of each component
    bias_std: np.ndarray  # likewise
    level: np.ndarray  # (row, column): that of each voxel's contrast
    sums: np.ndarray  # (3, level) over the tissue: 1, the bias as modelled, and as shown


def measure_posterior(sampler: Sampler, basis: np.ndarray, seed: int) -> Posterior:
    """Probe every slice. `basis` has the principal components in its columns."""
    scan = sampler.scan
    field = noise_field(scan, [seed, 1], remembered=sampler.workers.count + 4)
    slices = range(scan.stack.shape[0])
    residual, std, bias_std = (np.empty((len(basis), *scan.stack.shape), "f2") for _ in range(3))
    levels = np.empty(scan.stack.shape, np.uint8)
    sums = np.zeros((3, _LEVELS))
    progress = Progress(len(slices))
    probed = sampler.workers.map(partial(_probe, sampler, basis, field), slices)
    for index, found in enumerate(probed):
        residual[:, index], std[:, index], bias_std[:, index], levels[index] = found[:4]
        sums += found.sums
        progress.advance()
    gains = np.array([_bias_gain(sums, level) for level in range(_LEVELS)], np.float32)

    def to_volumes(index: int) -> None:
        passed, bias = (each[:, index].astype(np.float32) ** 2 for each in (std, bias_std))
        std[:, index] = np.sqrt(np.tensordot(basis**2, passed + bias * gains[levels[index]], 1))

    sampler.workers.run(to_volumes, slices)
    return Posterior(residual, std)


def relative_std(scan: PreparedScan, index: int, out: np.ndarray) -> np.ndarray:
    """The noise of each value of a slice whose estimate is `out`. Near the floor it is narrower."""
    return np.sqrt(scan.relative_variance(out, index))


def _probe(sampler: Sampler, basis: np.ndarray, field: NoiseField, index: int) -> _Probed:
    scan = sampler.scan
    out = sampler.rerun(index)
    std = relative_std(scan, index, out)
    tissue = scan.stack.tissue[index]
    below, noise, above = (std * field(index + side) for side in (-1, 0, 1))
    noisier = sampler.rerun(index, _STEP * noise, _STEP * np.stack([below, above]))
    answer = np.tensordot(basis.T, (noisier - out) / _STEP, 1)  # J n, along each component
    noise = np.tensordot(basis.T, noise, 1)
    # Dividing by the noise that was drawn, and not by that expected, takes its chance out.
    expected = np.tensordot(basis.T**2, std**2, 1)
    scale = expected / blur(noise * noise, _POOLING)
    total = scale * blur(answer * noise, _POOLING)
    passed = scale * blur(answer * answer, _POOLING)
    bias = (total - passed).clip(0)
    residual = scan.read(index) - out
    level = _contrast_level(scan, out)
    removed = expected - 2 * total + passed
    terms = np.full(level.shape, len(out)), bias.sum(0), (residual**2 - removed).sum(0)
    by_level = np.stack([np.bincount(level[tissue], term[tissue], _LEVELS) for term in terms])
    return _Probed(residual, np.sqrt(passed), np.sqrt(bias), level, by_level)


def _contrast_level(scan: PreparedScan, out: np.ndarray) -> np.ndarray:
    """Fibres hide more signal under their noise than isotropic tissue, so they are judged apart."""
    contrast = contrast_of(out, scan.stack.shells)
    energy = blur((contrast**2).sum(0), 1) / _MIN_ENERGY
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
