"""The check for harm: only as much of a residual is removed as the noise surely accounts for.

Taking from a scan a residual of energy E, of which N lies along its noise, changes the squared
error by E − 2N. So it does harm if E > 2N, and the best fraction of it to take is N / E. Stein's
lemma gives N: the share of added noise that is removed, times the noise's variance. All doubt about
that variance is weighed here, and nowhere before.

Images are (slice, volume, row, column), in units of the noise.
"""

import attrs
import numpy as np
from scipy import ndimage

from pydra_difusion.method.prepare.blurring import blur
from pydra_difusion.method.trust.outliers import mean_over
from pydra_difusion.method.trust.probe import NOISE_STEP, Probe
from pydra_difusion.method.trust.removal import Removal
from pydra_difusion.method.trust.self_check import Removed, SelfCheck
from pydra_difusion.support.words import counted, name_volumes

# Tuned on random phantoms with artefacts and on the real scans, so that ordinary ones lose nothing.
_TOLERANCE = 1.25  # times the best fraction is taken: a little too much costs next to nothing
_ALONE = 1.5  # times more for one volume, since real ones differ by pulsation and motion
_CONFIRMED = 0.6  # of the fitted variance; if flat tissue shows less, the true one may be any less
_MAX_UNDERESTIMATE = 1.25  # flat tissue may show the variance to be this many times the fitted one
_STANDARD_ERRORS = 3  # by which a limit must be passed
_LOCAL_WIDTH = 3.0  # voxels
_MAX_LOCAL_ENERGY = 1.5  # times the noise's variance
_MIN_GAIN = 0.04  # of the squared error: a doubtful gain that is smaller is not worth the risk
_SMALL_GAIN, _NOTABLE_SHARE = (
    0.42,
    0.2,
)  # a smaller gain earns a warning, as does more of a residual left


@attrs.frozen(eq=False)
class Findings:
    """What the check gave back, and the figures of what was removed in the end."""

    self_check: SelfCheck
    denoised: np.ndarray  # the positions in the stack of the volumes that lost noise
    given_back: np.ndarray | None = None  # the share of its residual, for each volume of the series
    unchanged_volumes: list[int] = attrs.field(factory=list)
    notes: list[str] = attrs.field(factory=list)


class HarmCheck:
    """Judges each shell and each volume by a probe, and then each place as it comes."""

    def __init__(self, probe: Probe, noisier: Probe, removal: Removal) -> None:
        scan = probe.scan
        removed = probe.removed(removal)
        noise = probe.samples(noisier.added) / NOISE_STEP
        answer = probe.samples(noisier.removed(removal) - removed) / NOISE_STEP
        self._stack = scan.stack
        self._removed = Removed(scan, probe.part, probe.y, removed)
        self._voxels_a_value = float((scan.noise.autocorrelation**2).sum())
        self._share_removed = ((answer * noise).sum(1) / (noise**2).sum(1)).clip(0, 1)
        self._sure_noise = np.zeros(len(noise))

        # Flat tissue has no anatomy to lose, so its residual bounds the noise's variance.
        flat = _flattest_third(probe)
        values = probe.tissue.sum() / self._voxels_a_value
        in_flat = np.mean(probe.samples(removed) ** 2, 1, float, where=flat) + 1e-6
        of_unit_noise = np.mean(answer**2, 1, float, where=flat) / np.mean(noise**2, 1) + 1e-6
        # The others' noise reaches a volume's residual too, so a fault of its own shows diluted.
        dilution = np.clip(of_unit_noise / (self._share_removed**2 + 1e-6), 1, 2)
        self.fractions = np.ones(len(noise))
        for group in scan.stack.groups:
            variance = in_flat[group].sum() / of_unit_noise[group].sum()
            most = variance * _with_chance(values * len(group) / 3)
            self._sure_noise[group] = self._along_noise(group, most) * scan.noise.confidence
            self.fractions[group] = self._fraction(group, self._sure_noise[group[0]])
            for volume in group[:, None]:
                own = in_flat[volume] / of_unit_noise[volume] * _with_chance(values / 3)
                most = float((variance + dilution[volume] * (own - variance))[0])
                alone = self._along_noise(volume, _ALONE * most) * _ALONE * _with_chance(values)
                self.fractions[volume] = self.fractions[volume].clip(
                    0, self._fraction(volume, alone)
                )
        #: What is left of the probe's noise, as (volume, voxel).
        self.noise_left = noise - self.fractions[:, None].astype(np.float32) * answer

    @property
    def skip_reason(self) -> str | None:
        """Why nothing at all is to be removed, or None if something is."""
        if (self.fractions * self._removed.energy).any():
            return None
        return (
            "at these settings, too little of what denoising would remove could be confirmed as "
            "noise"
        )

    def safe_part(self, index: int, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Scale one slice's (volume, row, column) `residual` down, in place, to what may go.

        Return it, and the share of each volume's that is left for being too loud in places.
        """
        residual *= self.fractions.astype(np.float32)[:, None, None]
        values = 4 * np.pi * _LOCAL_WIDTH**2 / self._voxels_a_value
        most = _MAX_LOCAL_ENERGY * _with_chance(values) * self._removed.noise[:, None, None]
        energy = blur(np.square(residual), _LOCAL_WIDTH)
        fractions = np.divide(most, np.maximum(energy, most, out=energy), out=energy)
        residual *= fractions
        return residual, mean_over(1 - fractions, self._stack.tissue[index])

    def findings(self, left_locally: np.ndarray = np.zeros((1, 1))) -> Findings:
        """Sum up, given the (slice, volume) shares that `safe_part` left."""
        stack = self._stack
        removed = self._removed
        fractions = self.fractions
        given_back = np.zeros(len(stack.data))
        given_back[stack.volumes] = 1 - fractions * (1 - left_locally.mean(0))
        unchanged = stack.volumes[fractions == 0].tolist()
        weighted = np.isin(stack.volumes, stack.weighted_volumes)
        weighted |= not weighted.any()  # without a table, any may be
        gains = (2 * fractions * self._sure_noise - fractions**2 * removed.energy) / removed.noise
        gain = float(gains[weighted].mean().clip(0, 1))
        notes = []
        is_b0 = stack.scan.gradients.b0 if stack.scan.gradients else None
        # A lone b0 has little to lose, and is often left without that mattering.
        matters = np.ones(len(fractions), bool)
        matters[stack.groups[0]] = len(stack.groups[0]) > 1
        if (notable := matters & (fractions < 1 - _NOTABLE_SHARE)).any():
            amount = "Less noise than usual" if fractions[notable].any() else "No noise"
            notes.append(
                f"{amount} was removed from {name_volumes(stack.volumes[notable], is_b0)}, "
                "because not all that denoising would remove could be confirmed as noise. The "
                "result can be used, but is noisier there."
            )
        if (notable := left_locally > _NOTABLE_SHARE).any():
            notes.append(
                f"Artefacts limited the denoising of {counted(notable.sum(), 'slice')} in "
                f"{name_volumes(stack.volumes[notable.any(0)], is_b0)}. The result can be used, "
                "but it still has those artefacts, so inspect it there."
            )
        if gain < _SMALL_GAIN:
            notes.append(
                "Denoising helps this scan little at these settings: on a cautious estimate, the "
                f"signal's RMS error falls by only {1 - (1 - gain) ** 0.5:.0%}. "
                "The result can be used."
            )
        check = removed.self_check(fractions)
        denoised = np.flatnonzero(fractions * removed.energy)
        return Findings(check, denoised, given_back.round(3), unchanged, notes)

    def _along_noise(self, volumes: np.ndarray, most_variance: float) -> float:
        """N of these volumes, whose noise has no more than this variance."""
        fitted, energy = self._removed.noise[volumes].mean(), self._removed.energy[volumes].mean()
        confirmed = np.clip(most_variance / fitted, 0, _MAX_UNDERESTIMATE)
        variance = fitted * confirmed * min(confirmed / _CONFIRMED, 1) ** 2
        # What the other volumes predict of a residual is no noise, since they do not share it.
        unpredictable = energy - self._removed.predictable[volumes].mean()
        return float(max(min(self._share_removed[volumes].mean() * variance, unpredictable), 0))

    def _fraction(self, volumes: np.ndarray, along_noise: float) -> float:
        """The fraction to take of the residual of these volumes."""
        fitted, energy = self._removed.noise[volumes].mean(), self._removed.energy[volumes].mean()
        fraction = min(_TOLERANCE * along_noise / energy, 1) if energy else 1
        return fraction if fraction == 1 or fraction * along_noise > _MIN_GAIN * fitted else 0


def _with_chance(values: float) -> float:
    """How many times its expectation a mean of so many squares of noise may be."""
    return 1 + _STANDARD_ERRORS * (2 / values) ** 0.5


def _flattest_third(probe: Probe) -> np.ndarray:
    """Which of the (volume, voxel) samples have the fewest edges around them in the estimate."""
    window = (1, 1, 3, 3)
    edges = probe.out - ndimage.uniform_filter(probe.out, window)
    energy = probe.samples(ndimage.uniform_filter(edges**2, window))
    return energy <= np.quantile(energy, 1 / 3, axis=1, keepdims=True)
