"""From the network's estimate to the result: the repairs, the contrast, and the back-off."""

from collections.abc import Iterable, Iterator

import attrs
import numpy as np
import torch
from torch import Tensor

from pydra_difusion.method.contrast import contrast_projector, fibrous, stein_correction
from pydra_difusion.method.denoisers.twin.backoff import backing_off_note, safe_fractions
from pydra_difusion.method.denoisers.twin.restore import mean_over, restore
from pydra_difusion.method.denoisers.twin.sampling import PROBE_SIZE, Estimate, TwinSampler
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
    scan, stack = sampler.scan, sampler.scan.stack
    rng, slices = np.random.default_rng(sampler.settings.seed), stack.richest_slices(_PROBE_SLICES)
    found = []
    for index in slices:
        both, estimates, n = sampler.probe(index, rng)
        out, probed = _restored(scan, index, both, estimates)
        found.append(torch.stack([both[0], out, n[0], (probed - out) / PROBE_SIZE]).cpu().numpy())
    images, tissue = np.stack(found, 1), stack.tissue[slices]

    gain, patterns = 1.0, contrast_projector(stack.shells, len(stack.volumes))
    if patterns.any():
        where = fibrous(images[0], tissue, patterns)
        y, out_, n_, response = (at_voxels(series, where) for series in images)
        gain, patterns = stein_correction(y, out_, n_, response, patterns)
    y, out_, n_, response = (at_voxels(series, tissue) for series in images)
    noise_removed = (n_ * (n_ - response)).sum(0) / (n_**2).sum(0)
    foreseen = predictable(images[0], images[0] - images[1], tissue)
    fractions = safe_fractions(y - out_, noise_removed, foreseen, stack.groups)
    return Calibration(
        gain, patterns, fractions, backing_off_note(y - out_, fractions, stack.volumes)
    )


def finished(
    scan: PreparedScan, sampler: TwinSampler, calibration: Calibration, strength: float
) -> Iterator[Estimate]:
    """Each slice's result, with that `strength` of its residual removed.

    The `sampler` runs on `scan`, or on an aligned copy that is then used up.
    """
    estimates, aligned = sampler.slices(), sampler.scan
    if aligned is not scan:  # in the volumes' own places, motion would pass for contrast
        estimates = (_with_contrast(aligned, each, calibration) for each in estimates)
        estimates = _in_own_places(scan, aligned, estimates, sampler.device)
    fractions = as_tensor(strength * calibration.safe_fractions[:, None, None], sampler.device)
    for estimate in estimates:
        estimate = estimate._replace(out=_restored(scan, estimate.place, estimate.y, estimate.out))
        if aligned is scan:
            estimate = _with_contrast(scan, estimate, calibration)
        yield estimate._replace(out=torch.lerp(estimate.y, estimate.out, fractions))


def _with_contrast(scan: PreparedScan, estimate: Estimate, calibration: Calibration) -> Estimate:
    out = estimate.out
    tissue = as_tensor(scan.stack.tissue[estimate.place], out.device)
    contrast = transform(as_tensor(calibration.contrast_patterns, out.device), out)
    contrast -= mean_over(contrast, tissue)  # so that no volume's brightness moves
    return estimate._replace(out=out + (calibration.contrast_gain - 1) * contrast * tissue)


def _in_own_places(
    scan: PreparedScan, aligned: PreparedScan, estimates: Iterable[Estimate], device: torch.device
) -> Iterator[Estimate]:
    """The `estimates` of an `aligned` copy, as estimates of `scan`.

    Only what was removed is moved back, so the scan itself is never interpolated.
    """
    removed, volumes, steps = aligned.stack.data, scan.stack.volumes, []
    for place, y, out, step in estimates:
        removed[volumes, place] = (y - out)[0].cpu().numpy()
        steps.append(step)
    scan.unalign(removed)
    for place, step in enumerate(steps):
        y = as_tensor(scan.read_slab([place]), device)
        yield Estimate(place, y, y - as_tensor(removed[volumes, place], device), step)


def _restored(scan: PreparedScan, index: int, y: Tensor, out: Tensor) -> Tensor:
    valid, tissue = (as_tensor(m[index], y.device) for m in (scan.stack.valid, scan.stack.tissue))
    return restore(y, out, valid, tissue, scan.noise.autocorrelation)
