"""The check for harm: what does not look like noise is given back, and that is told.

Taking from a scan a residual of energy E, of which N lies along its noise, changes the squared
error by E − 2N. So it does harm if E > 2N, and the best fraction of it to take is N / E. Stein's
lemma gives N from the answer to added noise, times the noise's variance. That variance is not taken
on trust from the fit: the residual of the flattest tissue, which holds no anatomy, bounds it.

Images are (slice, volume, row, column), in units of the noise.
"""

from typing import NamedTuple

import attrs
import numpy as np
from scipy import ndimage

from pydra_difusion.method.prepare.prepared import PreparedScan
from pydra_difusion.method.trust.outliers import mean_over
from pydra_difusion.method.trust.probe import NOISE_STEP, Part, Probe, anisotropic_mask, in_mask
from pydra_difusion.method.trust.removal import Removal
from pydra_difusion.scan.gradients import contrast_of

# Tuned on random phantoms with artefacts, such that ordinary scans are not touched.
_GOOD_ENOUGH = 0.75  # a best fraction above this is taken as 1
_LEAST_CONFIRMED = 0.5  # of the fitted variance: below it, the true one may be any less
_ALONE = 0.7  # times those two, for one volume: real ones differ, by pulsation and motion
_STANDARD_ERRORS = 3  # by which a limit must be passed
_MOST_ENERGY = 1.5  # of the noise's variance, in the residual of one slice of one volume
_NOTHING = 0.001  # of that variance: so small a residual is not judged
_TRIFLE = 0.1  # likewise: a smaller gain is not worth the risk
_LEAST_GAIN = 0.15  # the same for a whole scan
_LITTLE, _AMPLE = 0.4, 0.5  # a smaller gain is told, or given up if there is any doubt
_TOLD = 0.25  # a b0 that gets more of that variance back is told, as is a slice of its residual

_REASONS = {
    "signal": "what would have been removed holds anatomy, or signal that other volumes predict",
    "level": "the flattest tissue has far less noise than was measured",
    "unsure": "its noise cannot be measured surely enough for the little that could be removed",
    "trifle": "too little of its noise can be removed at these settings",
}

_MOST_PREDICTORS = 40  # volumes
#: The most that each figure may be, and what more than that means.
LIMITS = {
    "residual_over_sigma": (1.25, "{:.2f} times the measured noise was removed"),
    "predictable_residual": (0.25, "signal of {:.2f} times the noise's variance was removed"),
    "anatomy_in_residual": (0.25, "{:.0%} of the fine anatomy went into the residual"),
    "contrast_in_residual": (0.25, "{:.0%} of the directional contrast went into the residual"),
    "mean_drift": (0.02, "a volume's mean moved by {:.1%}"),
}


@attrs.frozen
class SelfCheck:
    """Figures of the residual. The first two are of the worst shell, or of the b0s."""

    residual_over_sigma: float
    predictable_residual: float
    anatomy_in_residual: float | None  # None if the scan shows too little of it
    contrast_in_residual: float | None  # likewise
    mean_drift: float

    @property
    def warnings(self) -> list[str]:
        """One plain sentence if the result should not be trusted."""
        faults = [
            text.format(value)
            for name, (limit, text) in LIMITS.items()
            if (value := getattr(self, name)) is not None and value > limit
        ]
        cure = "Fibre directions may be wrong; use the default settings, or the raw scan"
        return [f"Do not trust this result: {'; '.join(faults)}. {cure}."] if faults else []


class Removed:
    """What was `removed` from the `raw` images of a `part` of a scan."""

    def __init__(
        self,
        scan: PreparedScan,
        part: Part,
        raw: np.ndarray,
        removed: np.ndarray,
        anisotropic: np.ndarray | None = None,
    ) -> None:
        self._scan, self._stack, self._tissue = scan, scan.stack, scan.stack.tissue[part]
        samples = in_mask(removed, self._tissue)
        #: Of each volume: the variance of its noise, the energy of its residual, and how much of
        #: that the other volumes predict.
        self.noise = scan.volume_variances(part, raw)
        self.energy = np.mean(samples**2, 1, float)
        self.predictable = predictable(raw, samples, self._tissue)

        profile = scan.noise.magnitude_std[part].astype(float)  # which `read` prints on anatomy
        self._anatomy = self._anatomy_lost(raw, removed, profile)
        if anisotropic is None:
            anisotropic = anisotropic_mask(raw, self._tissue, scan.stack.shells)
        self._contrast = self._contrast_lost(raw, removed, anisotropic)

    def self_check(self, fractions: np.ndarray | float = 1) -> SelfCheck:
        """The figures, once these `fractions` of each volume's residual have been removed."""
        fractions = np.broadcast_to(fractions, self.energy.shape)

        def worst(energies: np.ndarray) -> float:
            relative = energies * fractions**2 / self.noise
            return float(max(0, *(relative[group].mean() for group in self._stack.groups)))

        return SelfCheck(
            worst(self.energy) ** 0.5,
            worst(self.predictable),
            self._anatomy.share(fractions),
            self._contrast.share(fractions),
            _mean_drift(self._scan),
        )

    def _anatomy_lost(self, raw: np.ndarray, removed: np.ndarray, profile: np.ndarray) -> "_Loss":
        """Of the finest detail of the mean weighted image."""
        shells = self._stack.shells
        weights = np.zeros(len(self.noise))
        weights[np.concatenate(shells) if shells else slice(None)] = 1
        weights /= weights.sum()
        mean = np.tensordot(weights, raw, (0, 1)) * profile
        fine = ((mean - ndimage.gaussian_filter(mean, (0, 1.5, 1.5))) / profile)[self._tissue]
        overlap = weights * (in_mask(removed, self._tissue) @ fine)
        return _Loss(overlap, fine @ fine, len(fine) * weights**2 @ self.noise)

    def _contrast_lost(self, raw: np.ndarray, removed: np.ndarray, where: np.ndarray) -> "_Loss":
        """Of the directional contrast, `where` there is most."""
        shells = self._stack.shells
        contrast = contrast_of(in_mask(raw, where), shells).astype(float)
        overlap = (contrast * in_mask(removed, where)).sum(1)
        noise = sum((len(shell) - 1) * self.noise[shell].mean() for shell in shells)
        return _Loss(overlap, np.sum(contrast**2), where.sum() * noise)


def _mean_drift(scan: PreparedScan) -> float:
    """The largest change of a volume's mean so far, over that mean, or if signed over the noise."""
    stack = scan.stack
    before, after = stack.means[stack.volumes], stack.current_means()
    noise = (scan.noise.magnitude_std * stack.valid).mean() * scan.levels.ravel() * stack.signed
    return float((abs(after - before) / np.maximum(abs(before), noise + 1e-30)).max())


class _Loss(NamedTuple):
    """A part of the raw scan: its overlap with each volume's residual, its energy, its noise's."""

    overlap: np.ndarray
    energy: float
    noise: float

    def share(self, fractions: np.ndarray) -> float | None:
        """The share of its signal that the residual holds, even if that holds all of its noise."""
        if (signal := self.energy - self.noise) <= 0.5 * self.noise:
            return None
        return float(max(0, fractions @ self.overlap - self.noise) / signal)


def predictable(raw: np.ndarray, residual: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """The energy of each volume's `residual` in `mask` that the other volumes of `raw` predict.

    Their noise is their own, so they cannot predict this volume's: whatever they do predict is
    signal. The regression is fitted on each half of the voxels. The two fits' errors are
    independent, so their product holds only what is really there.
    """
    count = raw.shape[1]
    chosen = np.unique(np.linspace(0, count - 1, _MOST_PREDICTORS).round().astype(int))
    images = raw[:, chosen]
    edges = images - ndimage.gaussian_filter(images, (0, 0, 1.5, 1.5), truncate=2)
    features = in_mask(np.concatenate([images, edges], 1), mask).T.astype(float)
    features -= features.mean(0)
    mean = residual.mean(1, float)
    second = np.nonzero(mask)[1] // 4 % 2 == 1  # bands of rows, so that the halves share no noise
    halves = ((features[half], residual.T[half] - mean) for half in (~second, second))
    grams, products = zip(*((f.T @ f, f.T @ t) for f, t in halves), strict=True)
    explained = np.zeros(count)
    for volume in range(count):
        others = np.flatnonzero(np.tile(chosen != volume, 2))
        block = np.ix_(others, others)
        first_fit, second_fit = (
            np.linalg.solve(gram[block] + np.eye(len(others)), product[others, volume])
            for gram, product in zip(grams, products, strict=True)
        )
        explained[volume] = first_fit @ (grams[0] + grams[1])[block] @ second_fit
    return explained / mask.sum()


@attrs.frozen(eq=False)
class Findings:
    """What the check gave back, and the figures of what was removed in the end."""

    self_check: SelfCheck
    given_back: np.ndarray | None = None  # the share of its residual, for each volume of the series
    unchanged_volumes: list[int] = attrs.field(factory=list)
    notes: list[str] = attrs.field(factory=list)
    skip_reason: str | None = None  # why nothing at all was removed


class HarmCheck:
    """Judges each shell and each volume by a probe, and then each slice as it comes."""

    def __init__(self, scan: PreparedScan, probe: Probe, noisier: Probe, removal: Removal) -> None:
        removed = probe.removed(removal)
        answer = probe.samples(noisier.removed(removal) - removed) / NOISE_STEP
        noise = probe.samples(noisier.y - probe.y) / NOISE_STEP
        self._stack = scan.stack
        self._residual = Removed(scan, probe.part, probe.y, removed)
        self._voxels_a_value = float((scan.noise.autocorrelation**2).sum())
        self._share_removed = (answer * noise).sum(1) / (noise**2).sum(1)
        self._weighted = np.isin(scan.stack.volumes, scan.stack.weighted_volumes)
        self._weighted |= not self._weighted.any()  # without a table, any may be
        self._excess = np.zeros((scan.stack.shape[0], len(answer)))
        self.fractions, self._reasons = np.ones(len(answer)), set[str]()

        flat, values = _flattest_third(probe), probe.tissue.sum() / self._voxels_a_value
        in_flat, of_answer = (
            np.mean(samples**2, 1, float, where=flat) + 1e-6
            for samples in (probe.samples(removed), answer)
        )
        of_answer /= np.mean(noise**2, 1, float)
        # The others' noise reaches a volume's residual too, so a fault of its own shows diluted.
        dilution = np.clip(of_answer / (self._share_removed**2 + 1e-6), 1, 2)
        for group in scan.stack.groups:
            variance = in_flat[group].sum() / of_answer[group].sum()
            self._judge(group, variance * (1 + _error(values * len(group) / 3)), values)
            for volume in group:
                own = in_flat[volume] / of_answer[volume] * (1 + _error(values / 3))
                self._judge([volume], variance + dilution[volume] * (own - variance), values)
        unsure = scan.noise.in_doubt
        least = _LITTLE if unsure or self._reasons else _LEAST_GAIN
        if self._gain() < removal.strength * least:
            self.fractions[:] = 0
            self._reasons = self._reasons or {"unsure" if unsure else "trifle"}
        for group in scan.stack.groups if unsure else ():
            if self.fractions[group].any() and self._gain(group) < removal.strength * _LEAST_GAIN:
                self.fractions[group] = 0
                self._reasons.add("unsure")
        #: What is left of the probe's noise, as (volume, voxel).
        self.noise_left = noise - self.fractions[:, None].astype(np.float32) * answer

    def safe_part(self, place: int, residual: np.ndarray) -> np.ndarray:
        """What may be removed of one slice's (volume, row, column) `residual`, which is reused."""
        tissue, noise = self._stack.tissue[place], self._residual.noise
        energy = self.fractions**2 * mean_over(residual**2, tissue)
        margin = 1 + _error(max(tissue.sum(), 1) / self._voxels_a_value)
        too_much = energy > _MOST_ENERGY * margin * noise
        fractions = np.where(too_much, noise / np.maximum(energy, 1e-12), 1)
        self._excess[place] = 1 - fractions
        residual *= (self.fractions * fractions).astype(np.float32)[:, None, None]
        return residual

    def findings(self) -> Findings:
        """The account, once every slice has been judged."""
        stack = self._stack
        given_back = np.zeros(len(stack.data))
        given_back[stack.volumes] = 1 - self.fractions * (1 - self._excess.mean(0))
        unchanged = stack.volumes[self.fractions == 0].tolist()
        check = self._residual.self_check(self.fractions)
        reason = ", and ".join(text for key, text in _REASONS.items() if key in self._reasons)
        skip_reason = None if self.fractions.any() else reason
        return Findings(check, given_back.round(3), unchanged, self._notes(reason), skip_reason)

    def _judge(self, volumes: np.ndarray | list[int], most_variance: float, values: float) -> None:
        """Lower the fraction of these volumes, if their noise cannot account for their residual."""
        residual = self._residual
        energy, predictable, fitted, share = (
            figure[volumes].mean()
            for figure in (
                residual.energy,
                residual.predictable,
                residual.noise,
                self._share_removed,
            )
        )
        if energy < _NOTHING * fitted:
            return
        best = min(min(share, 1) * min(fitted, most_variance), energy - predictable) / energy
        slack = _ALONE if len(volumes) == 1 else 1
        if most_variance < slack * _LEAST_CONFIRMED * fitted:
            fraction, reason = 0, "level"
        elif best * (1 + _error(values * len(volumes))) < slack * _GOOD_ENOUGH:
            fraction, reason = best * (max(best, 0) ** 2 * energy > _TRIFLE * fitted), "signal"
        else:
            return
        self.fractions[volumes] = self.fractions[volumes].clip(None, max(fraction, 0))
        self._reasons.add(reason)

    def _gain(self, volumes: np.ndarray | None = None) -> float:
        """The share by which the squared error should fall, of `volumes` or the weighted ones."""
        residual, fractions = self._residual, self.fractions
        along_noise = self._share_removed.clip(None, 1) * residual.noise
        gains = (2 * fractions * along_noise - fractions**2 * residual.energy) / residual.noise
        return float(gains[self._weighted if volumes is None else volumes].mean())

    def _notes(self, reason: str) -> list[str]:
        notes, volumes = [], self._stack.volumes
        kept_back = (1 - self.fractions) ** 2 * self._residual.energy / self._residual.noise
        # A lone b0 has little to lose, and is often left without that mattering.
        matters = self._weighted | (kept_back > _TOLD) | (self._gain() < _AMPLE)
        if (told := (self.fractions < 1) & matters).any():
            how = "as they were" if not self.fractions[told].any() else "partly as they were"
            notes.append(f"Volumes {volumes[told].tolist()} (from 0) were left {how}: {reason}.")
        if (told := self._excess > _TOLD).any():
            notes.append(
                f"{told.sum()} slices of volumes {volumes[told.any(0)].tolist()} (from 0) were "
                "left partly as they were: more would have been removed than noise explains."
            )
        if (gain := self._gain()) < _LITTLE:
            notes.append(
                f"Denoising helps this scan little at these settings: its error falls by no more "
                f"than about {1 - (1 - gain) ** 0.5:.0%}."
            )
        return notes


def _error(values: float) -> float:
    """By what share of itself a mean of so many squares of noise may be off."""
    return _STANDARD_ERRORS * (2 / values) ** 0.5


def _flattest_third(probe: Probe) -> np.ndarray:
    """Which of the (volume, voxel) samples have the fewest edges around them in the estimate."""
    window = (1, 1, 3, 3)
    edges = probe.out - ndimage.uniform_filter(probe.out, window)
    energy = probe.samples(ndimage.uniform_filter(edges**2, window))
    return energy <= np.quantile(energy, 1 / 3, axis=1, keepdims=True)
