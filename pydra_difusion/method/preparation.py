"""All that is measured in a scan before training: its noise, its coils and its motion."""

import attrs
import numpy as np

from pydra_difusion.method.noise.air import Air, coils_agree, measure_air, truncation
from pydra_difusion.method.noise.estimate import estimate_noise
from pydra_difusion.method.noise.given import GivenNoise, with_given_noise
from pydra_difusion.method.noise.model import Noise
from pydra_difusion.method.parallel import working
from pydra_difusion.method.prepare.motion import estimate_motion
from pydra_difusion.method.prepare.phase import Phase
from pydra_difusion.method.prepare.prepared import PreparedScan
from pydra_difusion.method.prepare.stack import Stack
from pydra_difusion.scan.series import Scan
from pydra_difusion.settings import Runtime
from pydra_difusion.support.machine import limited_threads
from pydra_difusion.support.messages import stage

_EVEN = 0.12  # the scatter that the estimate has of itself


def prepare_scan(
    scan: Scan, runtime: Runtime, coils: float | str = 1, given: GivenNoise | None = None
) -> PreparedScan:
    """Measure a scan. `coils` may be ``auto``, and `given` noise replaces the estimate."""
    with stage("Estimating the noise", runtime), limited_threads(runtime.threads) as threads:
        stack, phase, motion = Stack(scan), None, None
        noise = _noise(stack, threads, 1 if scan.complex_data is not None else coils, given)
        if scan.complex_data is not None and not noise.failure:
            phase = Phase(stack, noise)
            noise = attrs.evolve(_noise(stack, threads, 1, given), of_magnitude=noise)
    if not noise.failure:
        with (
            stage("Measuring the motion", runtime),
            limited_threads(1),
            working(threads) as workers,
        ):
            motion = estimate_motion(stack, workers)
    return PreparedScan(stack, noise, phase, motion)


def _noise(stack: Stack, threads: int, coils: float | str, given: GivenNoise | None) -> Noise:
    noise = estimate_noise(stack, threads, 1 if isinstance(coils, str) else coils)
    if len(stack.volumes) < 2 or not stack.tissue.any():
        return noise
    air = measure_air(stack, noise.levels)
    if isinstance(coils, str) and air.coils:
        noise = estimate_noise(stack, threads, air.coils)
    noise = with_given_noise(noise, given, stack) if given else _refined_by_air(noise, air, stack)
    if isinstance(coils, str) and not air.coils:
        note = f"The coils could not be counted, since {air.obstacle}; one was assumed."
        noise = attrs.evolve(noise, notes=(*noise.notes, note))
    return attrs.evolve(noise, coils_in_air=air.coils, truncation=truncation(stack))


def _refined_by_air(noise: Noise, air: Air, stack: Stack) -> Noise:
    """Where the noise is even, the air gives σ far more exactly, which a high floor needs."""
    if noise.failure or not air.coils or not coils_agree(air.coils, noise.coils):
        return noise
    sigma = np.sqrt(air.power / (2 * noise.coils))
    if abs(np.quantile(noise.sigma[stack.tissue], [0.1, 0.9]) / sigma - 1).max() > _EVEN:
        return noise
    return attrs.evolve(noise, sigma=np.full_like(noise.sigma, sigma))
