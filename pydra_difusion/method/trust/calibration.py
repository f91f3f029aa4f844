"""Calibrating a model on a probe of the scan, and then subtracting what it finds to be noise."""

from typing import NamedTuple

import numpy as np

from pydra_difusion.method.prepare.prepared import PreparedScan
from pydra_difusion.method.trust.detail import DetailKept, keep_detail, plant_changes
from pydra_difusion.method.trust.harm import HarmCheck
from pydra_difusion.method.trust.outliers import exclude_outliers, exclude_slice_means
from pydra_difusion.method.trust.probe import (
    NOISE_STEP,
    Estimate,
    Independence,
    Probe,
    Sampler,
    count_independent,
    probe_with_noise,
)
from pydra_difusion.method.trust.removal import Removal, Residual, smooth_across
from pydra_difusion.method.trust.worth import Samples, worth_in_white_matter
from pydra_difusion.settings import ResolvedSettings


class Calibration(NamedTuple):
    """How much of a model's residual to remove, and what the result is then expected to keep."""

    removal: Removal  # gives back the detail
    harm: HarmCheck  # gives back what is not surely noise
    removes_floor: bool
    detail: DetailKept
    independence: Independence
    worth: dict[str, float] | None  # in averaged scans, for each map of white matter


def calibrate(sampler: Sampler, probe: Probe, settings: ResolvedSettings) -> Calibration:
    """Rerun the model on the probed slices, with faint changes planted and then with noise added.

    The first tells how much of the residual to give back. The second tells how much of the rest is
    noise, and what the result is worth. Arrays are (volume, voxel) samples of the probe's tissue.
    """
    scan = sampler.scan
    removal = Removal.of(probe.patterns(), probe.estimate, settings.detail, sampler.strength)
    residual = probe.residual(removal)
    planted = plant_changes(sampler, probe, residual, removal, settings)
    removal, detail = keep_detail(planted, removal, settings.detail)

    noisier = probe_with_noise(sampler, probe, settings.seed)
    noise = probe.samples(noisier.added) / NOISE_STEP
    runs = (probe, residual), (noisier, noisier.residual(removal))

    def removed_and_its_noise(with_floor_removal: bool) -> tuple[np.ndarray, np.ndarray]:
        """What is removed from the scan, and by a finite difference what is removed of `noise`."""
        plain, with_noise = (
            removal.noise_in(
                each, scan.signal_fraction(run.estimate, run.places) if with_floor_removal else 1
            )
            for run, each in runs
        )
        return plain, (with_noise - plain) / NOISE_STEP

    removed, noise_removed = removed_and_its_noise(False)
    harm = HarmCheck(probe, removed, noise, noise_removed)
    fractions = harm.fractions[:, None].astype(np.float32)
    independence = count_independent(probe, noise - fractions * noise_removed)
    if removes_floor := scan.removes_floor(settings.rician):
        removed, noise_removed = removed_and_its_noise(True)
    samples = Samples(probe.estimate, fractions * removed, noise, noise - fractions * noise_removed)
    worth = worth_in_white_matter(probe, samples, removes_floor, settings.seed)
    return Calibration(removal, harm, removes_floor, detail, independence, worth)


def subtract_noise(
    scan: PreparedScan, sampler: Sampler, calibration: Calibration
) -> tuple[np.ndarray, np.ndarray]:
    """Denoise `scan` in place, by these stages:

    1. The `sampler` estimates each slice of the aligned scan, which leaves a residual.
    2. The calibration's `removal` takes the faint signal out of that residual.
    3. What is left is moved back to each volume's own place, if the head had moved.
    4. The check for harm scales it down where it is not surely noise, and it is subtracted.

    Return each slice's stopping step, and the (slice, volume) shares that the check for harm left.
    """
    removal = calibration.removal
    slices = scan.stack.shape[0]
    stopping_steps = np.zeros(slices, int)

    def residual_of(estimate: Estimate) -> Residual:
        stopping_steps[estimate.slice_index] = estimate.stopping_step
        return removal.residual(estimate.slice_index, estimate.y, estimate.out)

    def give_back_detail(residual: Residual) -> np.ndarray:
        if not calibration.removes_floor:
            return removal.noise_in(residual)
        estimate = sampler.scan.read(residual.slice_index)  # again, which saves holding it
        estimate -= residual.values
        return removal.noise_in(residual, scan.signal_fraction(estimate, residual.slice_index))

    def subtract(numbered: tuple[int, np.ndarray]) -> np.ndarray:
        index, noise = numbered
        if sampler.scan is not scan:  # aligning smears the outliers of single volumes
            exclude_outliers(scan, index, noise)
        noise, share_left = calibration.harm.safe_part(index, noise)
        scan.subtract(index, exclude_slice_means(scan, index, noise))
        return share_left

    # Only a few slices are in memory at a time. Moving back needs all, in half precision.
    residuals = smooth_across(sampler.estimates(residual_of), slices)
    noise = sampler.scan.unalign_residuals(sampler.workers.map(give_back_detail, residuals))
    shares_left = np.array(list(sampler.workers.map(subtract, enumerate(noise))), float)
    return stopping_steps, shares_left
