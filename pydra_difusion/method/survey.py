"""All that is measured in a scan before training: its noise, its coils and its motion."""

import attrs

from pydra_difusion.machine import limited_threads
from pydra_difusion.messages import stage
from pydra_difusion.method.noise.coils import coils_in_air
from pydra_difusion.method.noise.estimate import estimate_noise
from pydra_difusion.method.noise.given import GivenNoise, with_given_noise
from pydra_difusion.method.noise.model import Noise
from pydra_difusion.method.prepare.motion import estimate_motion
from pydra_difusion.method.prepare.phase import Phase
from pydra_difusion.method.prepare.prepared import PreparedScan
from pydra_difusion.method.prepare.stack import Stack
from pydra_difusion.scan.series import Scan
from pydra_difusion.settings import Runtime


def survey(
    scan: Scan, runtime: Runtime, coils: float | str = 1, given: GivenNoise | None = None
) -> PreparedScan:
    """Measure a scan. `coils` may be ``auto``, and `given` noise takes the place of the estimate."""
    with stage("Estimating the noise", runtime), limited_threads(runtime.threads) as threads:
        stack, phase = Stack(scan), None
        noise = _noise(stack, threads, 1 if scan.complex_data is not None else coils, given)
        if scan.complex_data is not None and not noise.failure:
            phase = Phase(stack, noise)
            noise = attrs.evolve(_noise(stack, threads, 1, given), of_magnitude=noise)
    if not noise.failure:
        with stage("Measuring the motion", runtime), limited_threads(1):
            noise = attrs.evolve(noise, motion=estimate_motion(stack))
    return PreparedScan(stack, noise, phase)


def _noise(stack: Stack, threads: int, coils: float | str, given: GivenNoise | None) -> Noise:
    noise = estimate_noise(stack, threads, 1 if isinstance(coils, str) else coils)
    if len(stack.volumes) < 2 or not stack.tissue.any():
        return noise
    found = coils_in_air(stack, noise.levels)
    if isinstance(coils, str) and found.coils:
        noise = estimate_noise(stack, threads, found.coils)
    noise = with_given_noise(noise, given, stack) if given else noise
    if isinstance(coils, str) and not found.coils:
        note = f"The coils could not be counted, since {found.obstacle}; one was assumed."
        noise = attrs.evolve(noise, notes=(*noise.notes, note))
    return attrs.evolve(noise, coils_in_air=found.coils)
