"""Calibrating a model on a probe of the scan, and then subtracting what it finds to be noise."""

from typing import NamedTuple

import numpy as np

from pydra_difusion.method.prepare.prepared import PreparedScan
from pydra_difusion.method.trust.detail import DetailKept, keep_detail, plant_changes
from pydra_difusion.method.trust.harm import HarmCheck
from pydra_difusion.method.trust.outliers import keep_outliers, keep_slice_means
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
    """Plant faint changes and noise in the probed slices, and see what the model makes of them."""
    scan = sampler.scan
    removal = Removal.of(probe.patterns(), probe.estimate, settings.detail, sampler.strength)
    residual = probe.residual(removal)
    planted = plant_changes(sampler, probe, residual, removal, settings)
    removal, detail = keep_detail(planted, removal, settings.detail)

    noisier = probe_with_noise(sampler, probe, settings.seed)
    noise = probe.samples(noisier.added) / NOISE_STEP
    residuals = residual, noisier.residual(removal)
    removed, with_noise = sampler.workers.map(removal, residuals)
    answer = (with_noise - removed) / NOISE_STEP
    harm = HarmCheck(probe, removed, noise, answer)
    fractions = harm.fractions[:, None].astype(np.float32)
    independence = count_independent(probe, noise - fractions * answer)

    if removes_floor := scan.removes_floor(settings.rician):
        removed, with_noise = (
            removal(each, scan.above_floor(probed.estimate, probe.places))
            for each, probed in zip(residuals, (probe, noisier), strict=True)
        )
    left = noise - fractions * (with_noise - removed) / NOISE_STEP
    samples = Samples(probe.estimate, fractions * removed, noise, left)
    worth = worth_in_white_matter(probe, samples, removes_floor, settings.seed)
    return Calibration(removal, harm, removes_floor, detail, independence, worth)


def subtract_noise(
    scan: PreparedScan, sampler: Sampler, calibration: Calibration
) -> tuple[np.ndarray, np.ndarray]:
    """Denoise `scan` in place.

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
            return removal(residual)
        estimate = sampler.scan.read(residual.slice_index)  # again, which saves holding it
        estimate -= residual.values
        return removal(residual, scan.above_floor(estimate, residual.slice_index))

    def subtract(numbered: tuple[int, np.ndarray]) -> np.ndarray:
        index, noise = numbered
        if sampler.scan is not scan:  # aligning smears the outliers of single volumes
            keep_outliers(scan, index, noise)
        noise, share_left = calibration.harm.safe_part(index, noise)
        scan.subtract(index, keep_slice_means(scan, index, noise))
        return share_left

    # Each step is lazy, so that only a few slices are in memory at a time.
    residuals = smooth_across(sampler.estimates(residual_of), slices)
    noise = sampler.scan.moved_back(sampler.workers.map(give_back_detail, residuals))
    shares_left = np.array(list(sampler.workers.map(subtract, enumerate(noise))), float)
    return stopping_steps, shares_left
