"""A scan with all that is measured in it before training: its noise, its phase and its motion."""

from collections.abc import Iterable, Iterator, Sequence
from functools import cached_property
from typing import Any

import attrs
import numpy as np

from pydra_difusion.method.noise.estimate import estimate_noise
from pydra_difusion.method.noise.given import GivenNoise, with_given_noise
from pydra_difusion.method.noise.model import HARMFUL, Noise, magnitude_variance, remove_floor
from pydra_difusion.method.prepare.motion import estimate_motion
from pydra_difusion.method.prepare.phase import Phase
from pydra_difusion.method.prepare.stack import Stack
from pydra_difusion.method.prepare.unit_range import UnitRange
from pydra_difusion.scan.series import Scan
from pydra_difusion.settings import Runtime
from pydra_difusion.support.errors import InputError
from pydra_difusion.support.machine import Workers, numpy_workers
from pydra_difusion.support.messages import stage
from pydra_difusion.support.scratch import Scratch


class PreparedScan:
    """A `Stack` with its noise model, phase and motion.

    `read` and `subtract` work in units of the noise's standard deviation, and `stack` in the
    scanner's. An `index` is that of a slice, and a `position` that of a volume in `stack.volumes`.
    """

    def __init__(
        self,
        stack: Stack,
        noise: Noise,
        phase: Phase | None = None,
        motion: np.ndarray | None = None,
    ) -> None:
        self.stack = stack
        self.noise = noise
        self.phase = phase
        #: (volume, axis, 4): each volume's displacement, if following the head's motion pays.
        self.motion = motion
        self.levels = noise.levels[stack.volumes, None, None]
        #: What an `AlignedScan` keeps from training until sampling.
        self.alignment_cache: Scratch | None = None

    @classmethod
    def of(cls, scan: Scan, noise: Noise, motion: np.ndarray | None = None) -> "PreparedScan":
        """A scan that was read again, prepared as it was when its `noise` was measured."""
        stack = Stack(scan)
        has_phase = scan.complex_data is not None
        fits = noise.sigma.shape == stack.shape and len(noise.levels) == len(stack.data)
        had_phase = bool(noise.of_magnitude) or noise.phase_ignored
        if not fits or (not noise.failure and has_phase != had_phase):
            cause = "is not the scan that the noise was estimated for"
            raise InputError(scan.name, cause, "Give every task the same files, the phase included")
        turned = noise.of_magnitude if has_phase else None
        phase = Phase(stack, turned).take_out() if turned else None
        return cls(stack, noise, phase, motion)

    def require_output_type(self, output_type: str) -> None:
        """Refuse a real-valued result of a scan whose phase could not be used."""
        if output_type == "real" and self.noise.phase_ignored:
            cause = "has no real image, because its phase could not be used"
            hint = "Check the phase and its unit, or leave the output type out to get a magnitude"
            raise InputError(self.stack.scan.name, cause, hint)

    def result(self, as_complex: bool, signed: bool = False) -> np.ndarray:
        """Return the (x, y, z, volume) series, after which the scan can no longer be read.

        A real-valued result of a scan with a phase is clipped at zero, unless it is `signed`.
        """
        if self.phase:
            return self.phase.put_back(as_complex, signed)
        scan = self.stack.scan
        if not as_complex or scan.complex_data is None:
            return scan.data
        for index in self.stack.volumes:  # the magnitude as it is now, with the phase as it came
            z, magnitude = scan.complex_data[..., index], scan.data[..., index]
            changed = np.isfinite(z) & (abs(z) != magnitude) & (z != 0)
            z[changed] *= magnitude[changed] / abs(z[changed])
        return scan.complex_data

    @cached_property
    def unit_range(self) -> UnitRange:
        """The scaling of the published methods."""
        return UnitRange(self.stack)

    def noise_std(self, index: int) -> np.ndarray:
        """The noise's standard deviation in one slice, as (volume, row, column)."""
        return self.noise.magnitude_std[index] * self.levels

    def read(self, index: int) -> np.ndarray:
        """One slice of the measurements as (volume, row, column), with noise of variance 1."""
        values = self.stack.read(index)
        values /= self.noise.magnitude_std[index]
        values /= self.levels
        return values

    def read_slab(self, slab: Sequence[int] | np.ndarray) -> np.ndarray:
        """Several slices, as (slice, volume, row, column)."""
        slices = [self.read(index) for index in slab]
        return np.stack(slices) if len(slices) > 1 else slices[0][None]

    def subtract(self, index: int, residual: np.ndarray) -> None:
        """Take from one slice a `residual` in the units of `read`. Where it is 0, no bit moves."""
        values = self.noise_std(index)
        values *= residual
        self.stack.write(index, np.subtract(self.stack.read(index), values, out=values))

    @cached_property
    def output_mask(self) -> np.ndarray:
        """The (slice, row, column) voxels of `read` whose result is kept."""
        measured = self.stack.largest > 0
        return measured if self.stack.mask is None else measured & self.stack.mask

    @property
    def coherence(self) -> float:
        """How exactly a one-voxel change lies in the same voxel of all volumes, as `read`."""
        return 1.0

    def unalign_residuals(self, removed: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """What was `removed` from each slice as it is `read`, in each volume's own place."""
        return iter(removed)

    @property
    def why_the_floor_stays(self) -> str | None:
        """Why it is not safe to remove a noise floor from this scan, if it is not."""
        if not self.stack.is_magnitude:
            return "the scan has signed values, which have no floor"
        if self.stack.clipped:
            return "the scanner clipped its darkest values at zero, so they have no Rician floor"
        if self.noise.lowered_by > HARMFUL:
            return (
                "the noise level is uncertain, because anatomy or artefacts raised its estimate "
                f"to {self.noise.lowered_by:.1f} times what the finest detail allows"
            )
        return None

    def removes_floor(self, rician: bool) -> bool:
        """Whether a run with this setting removes the scan's noise floor."""
        return rician and not self.why_the_floor_stays

    def signal_fraction(self, estimate: np.ndarray, where: Any) -> np.ndarray:
        """The share of each value's power that is signal, for an `estimate` in the units of `read`.

        `where` is its index into a (slice, row, column) map. Removing the floor magnifies noise by
        about the inverse of this share.
        """
        sigma = self.noise.sigma[where] / self.noise.magnitude_std[where]
        floor = (2 * self.noise.coils) ** 0.5 * sigma
        share = np.maximum(estimate, floor)  # then in place, since a slice can be large
        np.square(np.divide(floor, share, out=share), out=share)
        return np.subtract(1, share, out=share)

    def remove_floor(self, positions: np.ndarray, index: int) -> None:
        """Remove the noise floor from one slice of the volumes at these stack `positions`."""
        volumes = self.stack.volumes[positions]
        sigma = self.noise.sigma[index] * self.levels[positions]
        mean = self.stack.read(index, volumes) + np.float32(self.noise.truncation)
        self.stack.write(index, remove_floor(mean / sigma, self.noise.coils) * sigma, volumes)

    def relative_variance(self, means: np.ndarray, where: Any) -> np.ndarray:
        """The variance of the noise of values with these `means`, both in the units of `read`.

        `where` is their index into a (slice, row, column) map. It is 1 in the darkest group of
        volumes. If that lies near a magnitude's floor, which narrows the noise, it is more in
        brighter values.
        """
        if not self.stack.is_magnitude:
            return np.ones_like(means)
        narrowing = self.noise.magnitude_std[where] / self.noise.sigma[where]
        variance = magnitude_variance(means * narrowing, self.noise.coils) / narrowing**2
        return variance

    def volume_variances(self, where: Any, raw: np.ndarray) -> np.ndarray:
        """Each volume's mean `relative_variance` in the tissue of the `raw` slices at `where`."""
        tissue = self.stack.tissue[where]
        variances = np.ones(raw.shape[1], np.float32)
        for group in self.stack.groups[:-1]:
            of_voxels = self.relative_variance(raw[:, group].mean(1), where)
            variances[group] = max(1, of_voxels[tissue].mean())
        return variances


_PHASE_IGNORED = (
    "The phase was not used, because {}. The magnitude was denoised alone, and the result can be "
    "used. Check the phase image and its unit."
)


def prepare_scan(
    scan: Scan, runtime: Runtime, coils: float | str = "auto", given: GivenNoise | None = None
) -> PreparedScan:
    """Measure a scan. `coils` may be ``auto``, and `given` noise replaces the estimate."""
    with numpy_workers(runtime.threads) as workers:
        with stage("Estimating the noise", runtime):
            stack = Stack(scan, workers)
            noise, phase = _noise_and_phase(stack, workers, coils, given)
        if noise.failure:
            return PreparedScan(stack, noise, phase)
        with stage("Measuring the motion", runtime):
            return PreparedScan(stack, noise, phase, estimate_motion(stack, workers))


def _noise_and_phase(
    stack: Stack, workers: Workers, coils: float | str, given: GivenNoise | None
) -> tuple[Noise, Phase | None]:
    """Estimate the noise. A phase that can be used is taken out of `stack` on the way."""

    def estimate(coils: float | str) -> Noise:
        noise = estimate_noise(stack, workers, coils)
        usable = len(stack.volumes) > 1 and stack.tissue.any()
        return with_given_noise(noise, given, stack) if given and usable else noise

    if stack.scan.complex_data is None:
        return estimate(coils), None
    if (of_magnitude := estimate(1)).failure:
        return of_magnitude, None
    phase = Phase(stack, of_magnitude)
    if mismatch := phase.mismatch():
        noise = estimate(coils)
        notes = (*noise.notes, _PHASE_IGNORED.format(mismatch))
        return attrs.evolve(noise, phase_ignored=True, notes=notes), None
    phase = phase.take_out()
    return attrs.evolve(estimate(1), of_magnitude=of_magnitude), phase
