"""The check for harm: only as much of a residual is removed as the noise surely accounts for.

Taking from a scan a residual of energy E, of which N lies along its noise, changes the squared
error by E − 2N. So it does harm if E > 2N, and the best fraction of it to take is N / E. Stein's
lemma gives N, as in SURE: the share of added noise that is removed, times the noise's variance. If
the fit of that variance was in doubt, its `confidence` lowers N.

Images are (slice, volume, row, column), in units of the noise.
"""

import attrs
import numpy as np

from pydra_difusion.method.prepare.blurring import blur, bound_of_blur
from pydra_difusion.method.prepare.prepared import PreparedScan
from pydra_difusion.method.trust.outliers import mean_over
from pydra_difusion.method.trust.probe import Probe
from pydra_difusion.method.trust.self_check import SelfCheck, check_residual, residual_energies
from pydra_difusion.support.words import counted, name_volumes

# Tuned on random phantoms with artefacts and on the real scans, so that ordinary ones lose nothing.
_TOLERANCE = 1.25  # times the best fraction is taken: a little too much costs next to nothing
_ALONE = 1.5  # times more for one volume, since real ones differ by pulsation and motion
_CONFIRMED = 0.6  # of the fitted variance; if flat tissue shows less, the true one may be any less
_MAX_UNDERESTIMATE = 1.25  # flat tissue may show the variance to be this many times the fitted one
_STANDARD_ERRORS = 3  # by which a limit must be passed
_EDGE_WIDTH, _LOCAL_WIDTH = 0.8, 3.0  # voxels
_MAX_LOCAL_ENERGY = 1.5  # times the noise's variance
_MIN_GAIN = 0.04  # of the squared error: a doubtful gain that is smaller is not worth the risk
_SMALL_GAIN = 0.42  # a smaller one earns a warning
_NOTABLE_SHARE = 0.2  # of a residual: leaving more earns a warning


@attrs.frozen(eq=False)
class Findings:
    """What the check gave back, and the figures of what was removed in the end."""

    self_check: SelfCheck
    denoised: np.ndarray  # the positions in the stack of the volumes that lost noise
    given_back: np.ndarray | None = None  # the share of its residual, for each volume of the series
    notes: list[str] = attrs.field(factory=list)


class HarmCheck:
    """Judges each shell and each volume by a probe, and then each place as it comes."""

    def __init__(
        self, probe: Probe, removed: np.ndarray, noise: np.ndarray, noise_removed: np.ndarray
    ) -> None:
        """Judge what is `removed` from `probe`.

        `noise` was drawn like the scan's own, and `noise_removed` is what is removed of it. All are
        (volume, voxel) samples of the tissue.
        """
        scan = probe.scan
        self._tissue = scan.stack.tissue
        self._energies = energies = residual_energies(scan, probe.part, probe.y, removed)
        self._voxels_a_value = (scan.noise.autocorrelation**2).sum()
        share_removed = ((noise_removed * noise).sum(1) / (noise**2).sum(1)).clip(0, 1)
        statistics = np.stack([*energies, share_removed])

        # Flat tissue has no anatomy to lose, so its residual bounds the noise's variance.
        flat = _flattest_third(probe)
        values = probe.tissue.sum() / self._voxels_a_value
        in_flat = np.mean(removed**2, 1, float, where=flat) + 1e-6
        of_unit_noise = (
            np.mean(noise_removed**2, 1, float, where=flat) / np.mean(noise**2, 1) + 1e-6
        )
        own_variance = in_flat / of_unit_noise * _with_chance(values / 3)
        # The others' noise reaches a volume's residual too, so a fault of its own shows diluted.
        dilution = np.clip(of_unit_noise / (share_removed**2 + 1e-6), 1, 2)

        #: Of each volume's residual: the fraction to remove, and the energy that is surely noise.
        self.fractions, self._least_noise = np.zeros((2, len(noise)))
        for group in scan.stack.groups:
            variance = in_flat[group].sum() / of_unit_noise[group].sum()
            most = variance * _with_chance(values * len(group) / 3)
            together, self._least_noise[group] = _best_fraction(
                statistics[:, group].mean(1), most, scan.noise.confidence
            )
            most = variance + dilution[group] * (own_variance[group] - variance)
            alone, _ = _best_fraction(
                statistics[:, group], _ALONE * most, _ALONE * _with_chance(values)
            )
            self.fractions[group] = np.minimum(together, alone)
        self._self_check = check_residual(
            scan, probe.part, probe.y, removed, energies, self.fractions
        )

    @property
    def skip_reason(self) -> str | None:
        """Why nothing at all is to be removed, or None if something is."""
        if (self.fractions * self._energies.residual).any():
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
        most = _MAX_LOCAL_ENERGY * _with_chance(values) * self._energies.noise
        squares = np.square(residual)
        loud = bound_of_blur(squares, _LOCAL_WIDTH) > most
        fractions = 1 / np.maximum(blur(squares[loud], _LOCAL_WIDTH) / most[loud, None, None], 1)
        residual[loud] *= fractions
        left = np.zeros(len(residual))
        left[loud] = mean_over(1 - fractions, self._tissue[index])
        return residual, left

    def findings(self, scan: PreparedScan, left_locally: np.ndarray = np.zeros((1, 1))) -> Findings:
        """Sum up the denoised `scan`, given the (slice, volume) shares that `safe_part` left."""
        stack = scan.stack
        noise, energy, _ = self._energies
        fractions = self.fractions
        given_back = np.zeros(len(stack.data))
        given_back[stack.volumes] = 1 - fractions * (1 - left_locally.mean(0))
        gains = (2 * fractions * self._least_noise - fractions**2 * energy) / noise
        gain = float(gains[np.concatenate(stack.shells or stack.groups)].mean().clip(0, 1))
        notes = []
        is_b0 = stack.scan.gradients.b0 if stack.scan.gradients else None
        # A lone b0 has little to lose, and is often left without that mattering.
        notable = fractions < 1 - _NOTABLE_SHARE
        notable[stack.groups[0]] &= len(stack.groups[0]) > 1
        if notable.any():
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
        check = self._self_check.with_drift_of(scan)
        denoised = np.flatnonzero(fractions * energy)
        return Findings(check, denoised, given_back.round(3), notes)


def _best_fraction(
    statistics: np.ndarray, max_variance: np.ndarray, confidence: float
) -> tuple[np.ndarray, np.ndarray]:
    """The fraction to take of a residual, and its N times the `confidence` in that.

    `statistics` are its `Energies`, and then the share of added noise that is removed. The noise
    has no more than `max_variance`.
    """
    fitted, energy, predictable, share_removed = statistics
    confirmed = np.clip(max_variance / fitted, 0, _MAX_UNDERESTIMATE)
    variance = fitted * confirmed * np.minimum(confirmed / _CONFIRMED, 1) ** 2
    # What the other volumes predict of a residual is no noise, since they do not share it.
    along_noise = confidence * np.minimum(share_removed * variance, energy - predictable).clip(0)
    fraction = np.minimum((_TOLERANCE * along_noise + 1e-30) / (energy + 1e-30), 1)
    is_worth_it = (fraction == 1) | (fraction * along_noise > _MIN_GAIN * fitted)
    return fraction * is_worth_it, along_noise


def _with_chance(values: float) -> float:
    """How many times its expectation a mean of so many squares of noise may be."""
    return 1 + _STANDARD_ERRORS * (2 / values) ** 0.5


def _flattest_third(probe: Probe) -> np.ndarray:
    """Which of the (volume, voxel) samples have the fewest edges around them in the estimate."""
    edges = probe.out - blur(probe.out, _EDGE_WIDTH)
    energy = probe.samples(blur(edges**2, _EDGE_WIDTH))
    return energy <= np.quantile(energy, 1 / 3, axis=1, keepdims=True)
