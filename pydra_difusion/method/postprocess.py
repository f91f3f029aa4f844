"""From a frozen model's estimate to the result: what is taken from the scan, and what is left."""

import numpy as np

from pydra_difusion.method.denoiser import Applied
from pydra_difusion.method.prepare.prepared import PreparedScan
from pydra_difusion.method.trust.contrast import contrast_gain
from pydra_difusion.method.trust.detail import keep_detail
from pydra_difusion.method.trust.harm import HarmCheck
from pydra_difusion.method.trust.probe import (
    Estimate,
    Sampler,
    probe_with_noise,
)
from pydra_difusion.method.trust.rare_signal import without_outliers
from pydra_difusion.method.trust.removal import Removal, SignalSpace
from pydra_difusion.settings import ResolvedSettings
from pydra_difusion.support.process import release_free_memory


def remove_noise(scan: PreparedScan, sampler: Sampler, settings: ResolvedSettings) -> Applied:
    """Denoise `scan` in place. The `sampler` reads it, or its aligned form."""
    release_free_memory()
    probe = probe_with_noise(sampler, settings.seed)
    removal = Removal(SignalSpace.of(scan.stack, probe.samples(probe.out)), sampler.strength)
    if sampler.shrinks_contrast:
        removal = removal.with_contrast(*contrast_gain(probe, scan.stack))
    removal, detail = keep_detail(sampler, probe, removal, settings.detail, settings.seed)
    harm = HarmCheck(sampler.scan, probe, removal)
    del probe
    release_free_memory()

    stopping_steps = np.zeros(scan.stack.shape[0], int)

    def residual_of(estimate: Estimate) -> np.ndarray:
        stopping_steps[estimate.place] = estimate.stopping_step
        return removal.of_slice(estimate.y, estimate.out, scan.stack.tissue[estimate.place])

    def checked(each: tuple[int, np.ndarray]) -> np.ndarray:
        place, residual = each
        if sampler.scan is not scan:
            residual = without_outliers(scan, place, residual)
        return harm.safe_part(place, residual)

    residuals = sampler.scan.moved_back(sampler.workers.map(residual_of, sampler.estimates()))
    for place, residual in enumerate(sampler.workers.map(checked, enumerate(residuals))):
        scan.subtract(place, residual)
    return Applied(stopping_steps, removal.contrast_gain, (), detail, harm.findings())
