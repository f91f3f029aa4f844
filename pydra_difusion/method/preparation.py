"""All that is measured in a scan before training: its noise, its coils and its motion."""

import attrs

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

_PHASE_IGNORED = (
    "The phase does not describe the noise: {}. The scan was denoised as a magnitude, whose floor "
    "only rician removes."
)


def prepare_scan(
    scan: Scan, runtime: Runtime, coils: float | str = 1, given: GivenNoise | None = None
) -> PreparedScan:
    """Measure a scan. `coils` may be ``auto``, and `given` noise replaces the estimate."""
    with stage("Estimating the noise", runtime), limited_threads(runtime.threads) as threads:
        stack, phase, motion = Stack(scan), None, None
        noise = _noise(stack, threads, 1 if scan.complex_data is not None else coils, given)
        if scan.complex_data is not None and not noise.failure:
            found = Phase(stack, noise)
            if mismatch := found.mismatch():
                noise = noise if coils == 1 else _noise(stack, threads, coils, given)
                notes = (*noise.notes, _PHASE_IGNORED.format(mismatch))
                noise = attrs.evolve(noise, phase_ignored=True, notes=notes)
            else:
                phase = found.take_out()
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
    noise = estimate_noise(stack, threads, coils)
    usable = given and len(stack.volumes) > 1 and stack.tissue.any()
    return with_given_noise(noise, given, stack) if given and usable else noise
