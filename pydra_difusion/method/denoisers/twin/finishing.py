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
from pydra_difusion.method.denoisers.twin.sampling import PROBE_SIZE, Estimate, Probe, TwinSampler
from pydra_difusion.method.prepare.components import as_tensor, transform
from pydra_difusion.method.prepare.prepared import PreparedScan
from pydra_difusion.method.residual import at_voxels, predictable

_PROBE_SLICES = 8


@attrs.frozen(eq=False)
class Calibration:
    """What a few slices tell of the network, by how it answers to added noise."""

    contrast_gain: float
    contrast_patterns: np.ndarray  # (volume, volume): the projector on what the gain is for
    safe_fractions: np.ndarray  # of each volume's residual
    notes: tuple[str, ...]


def calibrate(sampler: TwinSampler) -> Calibration:
    """Probe the sampler on a few slices of its scan."""
    stack = sampler.scan.stack
    rng, slices = np.random.default_rng(sampler.settings.seed), stack.richest_slices(_PROBE_SLICES)
    raw, tissue = sampler.scan.read_slab(slices), stack.tissue[slices]
    found = np.empty((4, tissue.sum(), len(stack.volumes)), np.float32)
    probes = (sampler.draw_probe(index, rng) for index in slices)
    answers = sampler.workers.map(partial(_answer, sampler), probes)
    for end, answer in zip(tissue.sum((1, 2)).cumsum(), answers, strict=True):
        found[:, end - answer.shape[1] : end] = answer
    y, out, n, response = found

    gain, patterns = 1.0, contrast_projector(stack.shells, len(stack.volumes))
    if patterns.any():
        where = fibrous(raw, tissue, patterns)[tissue]
        gain, patterns = stein_correction(y[where], out[where], n[where], response[where], patterns)
    noise_removed, residual = (n * (n - response)).sum(0) / (n**2).sum(0), y - out
    foreseen = predictable(raw, residual, tissue)
    fractions = safe_fractions(residual, noise_removed, foreseen, stack.groups)
    notes = backing_off_note(residual, fractions, stack.volumes)
    return Calibration(gain, patterns, fractions, notes)


def _answer(sampler: TwinSampler, probe: Probe) -> np.ndarray:
    """In one slice's tissue: y, its estimate, the probe's noise, and the response to that."""
    scan, place = sampler.scan, probe.place
    (y, out), (_, probed) = (
        (noisy, _restored(scan, place, noisy, step)) for noisy, step in sampler.first_steps(probe)
    )
    images = y, out, probe.noise, (probed - out) / PROBE_SIZE
    tissue = scan.stack.tissue[[place]]
    return np.stack([at_voxels(image.cpu().numpy(), tissue) for image in images])


def finished(
    scan: PreparedScan, sampler: TwinSampler, calibration: Calibration, strength: float
) -> Iterator[Estimate]:
    """Each slice's result, with that `strength` of its residual removed.

    The `sampler` runs on `scan`, or on an aligned copy that is then used up.
    """
    estimates, aligned, workers = sampler.slices(), sampler.scan, sampler.workers
    if aligned is not scan:  # in the volumes' own places, motion would pass for contrast
        estimates = (_with_contrast(aligned, each, calibration) for each in estimates)
        estimates = _in_own_places(scan, sampler, estimates)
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
    scan: PreparedScan, sampler: TwinSampler, estimates: Iterable[Estimate]
) -> Iterator[Estimate]:
    """The `estimates` of the sampler's aligned copy, as estimates of `scan`.

    Only what was removed is moved back, so the scan itself is never interpolated.
    """
    removed, volumes, steps = sampler.scan.stack.data, scan.stack.volumes, []
    for place, y, out, step in estimates:
        removed[volumes, place] = (y - out)[0].cpu().numpy()
        steps.append(step)
    scan.unalign(removed, sampler.workers)
    for place, step in enumerate(steps):
        y = as_tensor(scan.read_slab([place]), sampler.device)
        yield Estimate(place, y, y - as_tensor(removed[volumes, place], y.device), step)


def _restored(scan: PreparedScan, index: int, y: Tensor, out: Tensor) -> Tensor:
    valid, tissue = (as_tensor(m[index], y.device) for m in (scan.stack.valid, scan.stack.tissue))
    return restore(y, out, valid, tissue, scan.noise.autocorrelation)
