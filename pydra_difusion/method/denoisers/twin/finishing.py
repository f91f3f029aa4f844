"""From the network's estimate to the result: the repairs, the contrast, and the back-off."""

from collections.abc import Iterable, Iterator
from functools import partial

import attrs
import numpy as np
import torch
from torch import Tensor

from pydra_difusion.method.contrast import contrast_projector, fibrous, stein_correction
from pydra_difusion.method.denoisers.twin.backoff import backing_off_note, safe_fractions
from pydra_difusion.method.denoisers.twin.restore import mean_over, restore
from pydra_difusion.method.denoisers.twin.sampling import Estimate, Probe, TwinSampler
from pydra_difusion.method.prepare.aligned import AlignedScan
from pydra_difusion.method.prepare.components import as_tensor, transform
from pydra_difusion.method.prepare.prepared import PreparedScan
from pydra_difusion.method.residual import at_voxels, predictable
from pydra_difusion.support.process import release_free_memory

_PROBE_SLICES = 8
_PROBE_SIZE = 0.25  # of the noise


@attrs.frozen(eq=False)
class Calibration:
    """What a few slices tell of the network, by how it answers to added noise."""

    contrast_gain: float
    contrast_patterns: np.ndarray  # (volume, volume): the projector on what the gain is for
    safe_fractions: np.ndarray  # of each volume's residual
    notes: tuple[str, ...]


def calibrate(sampler: TwinSampler) -> Calibration:
    """Probe the sampler on a few slices of its scan."""
    scan, stack = sampler.scan, sampler.scan.stack
    slices = stack.richest_slices(_PROBE_SLICES)
    release_free_memory()
    y, out, n, response = _answers(sampler, slices)
    release_free_memory()
    raw, tissue = scan.read_slab(slices), stack.tissue[slices]

    gain, patterns = 1.0, contrast_projector(stack.shells, len(stack.volumes))
    if patterns.any():
        where = fibrous(raw, tissue, patterns)[tissue]
        gain, patterns = stein_correction(y[where], out[where], n[where], response[where], patterns)
    noise_removed = (n * (n - response)).sum(0) / (n**2).sum(0)
    residual = (y - out) / np.sqrt(scan.noise_energy(y, slices))
    foreseen = predictable(raw, residual, tissue)
    fractions = safe_fractions(residual, noise_removed, foreseen, stack.groups)
    notes = backing_off_note(residual, fractions, stack.volumes)
    return Calibration(gain, patterns, fractions, notes)


def _answers(sampler: TwinSampler, slices: np.ndarray) -> np.ndarray:
    """The `_answer` of each of these slices, as (4, voxel, volume)."""
    stack, rng = sampler.scan.stack, np.random.default_rng(sampler.settings.seed)
    voxels = stack.tissue[slices].sum((1, 2))
    found = np.empty((4, voxels.sum(), len(stack.volumes)), np.float32)
    probes = (sampler.draw_probe(index, rng) for index in slices)
    answers = sampler.workers.map(partial(_answer, sampler), probes)
    for end, answer in zip(voxels.cumsum(), answers, strict=True):
        found[:, end - answer.shape[1] : end] = answer
    return found


def _answer(sampler: TwinSampler, probe: Probe) -> np.ndarray:
    """In one slice's tissue: y, its estimate, the probe's noise, and the response to that."""
    scan, place = sampler.scan, probe.place

    def in_tissue(images: Tensor) -> np.ndarray:
        return at_voxels(images.cpu().numpy(), scan.stack.tissue[[place]])

    def with_noise(size: float) -> tuple[np.ndarray, np.ndarray]:
        noisy, step = sampler.first_step(probe, size)
        return in_tissue(noisy), in_tissue(_restored(scan, place, noisy, step))

    (y, out), (_, probed) = with_noise(0), with_noise(_PROBE_SIZE)
    return np.stack([y, out, in_tissue(probe.noise), (probed - out) / _PROBE_SIZE])


def finished(
    scan: PreparedScan, sampler: TwinSampler, calibration: Calibration, strength: float
) -> Iterator[Estimate]:
    """Each slice's result, with that `strength` of its residual removed.

    The `sampler` runs on `scan`, or on its aligned form, which is then used up.
    """
    estimates, aligned, workers = sampler.slices(), sampler.scan, sampler.workers
    if isinstance(aligned, AlignedScan):  # in their own places, motion would pass for contrast
        estimates = (_with_contrast(aligned, each, calibration) for each in estimates)
        estimates = _in_own_places(scan, aligned, estimates, sampler.device)
    fractions = as_tensor(strength * calibration.safe_fractions[:, None, None], sampler.device)

    def finish(estimate: Estimate) -> Estimate:
        estimate = estimate._replace(out=_restored(scan, estimate.place, estimate.y, estimate.out))
        if aligned is scan:
            estimate = _with_contrast(scan, estimate, calibration)
        return estimate._replace(out=torch.lerp(estimate.y, estimate.out, fractions))

    return workers.map(finish, estimates)


def _with_contrast(scan: PreparedScan, estimate: Estimate, calibration: Calibration) -> Estimate:
    if calibration.contrast_gain == 1:
        return estimate
    out = estimate.out
    tissue = as_tensor(scan.stack.tissue[estimate.place], out.device)
    contrast = transform(as_tensor(calibration.contrast_patterns, out.device), out)
    contrast -= mean_over(contrast, tissue)  # so that no volume's brightness moves
    return estimate._replace(out=out + (calibration.contrast_gain - 1) * contrast * tissue)


def _in_own_places(
    scan: PreparedScan, aligned: AlignedScan, estimates: Iterable[Estimate], device: torch.device
) -> Iterator[Estimate]:
    """The `estimates` of `aligned`, as estimates of `scan`.

    Only what was removed is moved back, so the scan itself is never interpolated.
    """
    steps = []

    def removed_from(estimate: Estimate) -> Tensor:
        steps.append(estimate.stopping_step)
        return (estimate.y - estimate.out)[0]

    for place, removed in enumerate(aligned.moved_back(map(removed_from, estimates))):
        y = as_tensor(scan.read_slab([place]), device)
        yield Estimate(place, y, y - removed.to(device), steps[place])


def _restored(scan: PreparedScan, index: int, y: Tensor, out: Tensor) -> Tensor:
    valid, tissue = (as_tensor(m[index], y.device) for m in (scan.stack.valid, scan.stack.tissue))
    return restore(y, out, valid, tissue, scan.noise.autocorrelation)
