"""Figures of what any denoiser removed, which tell whether its result can be trusted.

Images are (slice, volume, row, column), in units of the noise.
"""

from typing import NamedTuple

import attrs
import numpy as np
from scipy import ndimage

from pydra_difusion.method.prepare.prepared import PreparedScan
from pydra_difusion.method.trust.probe import Part, in_mask
from pydra_difusion.scan.gradients import contrast_of

_MAX_PREDICTORS = 40  # volumes
#: The most that each figure may be, and what more than that means.
LIMITS = {
    "residual_over_sigma": (1.25, "the residual is {:.2f} times the measured noise"),
    "predictable_residual": (0.25, "the removed signal has {:.2f} times the noise variance"),
    "anatomy_in_residual": (0.25, "{:.0%} of the fine anatomy was removed"),
    "contrast_in_residual": (0.25, "{:.0%} of the directional contrast was removed"),
    "mean_drift": (0.02, "a volume's mean changed by {:.1%}"),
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
        hint = "Fibre directions may be wrong. Use the default settings, or keep the raw scan"
        return [f"Do not trust this result: {'; '.join(faults)}. {hint}."] if faults else []


class Removed:
    """What was `removed` from the `raw` images of a `part` of a scan."""

    def __init__(
        self, scan: PreparedScan, part: Part, raw: np.ndarray, removed: np.ndarray
    ) -> None:
        self._scan = scan
        self._stack = scan.stack
        self._tissue = scan.stack.tissue[part]
        samples = in_mask(removed, self._tissue)
        #: Of each volume: the variance of its noise, the energy of its residual, and how much of
        #: that the other volumes predict.
        self.noise = scan.volume_variances(part, raw)
        self.energy = np.mean(samples**2, 1, float)
        self.predictable = predictable(raw, samples, self._tissue)

        profile = scan.noise.magnitude_std[part].astype(float)  # which `read` prints on anatomy
        self._anatomy = self._anatomy_lost(raw, removed, profile)
        anisotropic = _anisotropic_mask(raw, self._tissue, scan.stack.shells)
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
    before = stack.means[stack.volumes]
    after = stack.current_means()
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
    chosen = np.unique(np.linspace(0, count - 1, _MAX_PREDICTORS).round().astype(int))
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


def _anisotropic_mask(
    slices: np.ndarray, tissue: np.ndarray, shells: list[np.ndarray]
) -> np.ndarray:
    """The third of the tissue with most contrast, in (slice, volume, row, column) images.

    Each voxel is judged by a ring of others two away, so that its own noise has no say.
    """
    energy = np.stack([(contrast_of(y, shells) ** 2).sum(0) for y in slices]) * tissue
    ring = np.pad(np.zeros((1, 3, 3)), ((0, 0), (1, 1), (1, 1)), constant_values=1)
    around = ndimage.correlate(energy, ring, mode="constant")
    return tissue & (around >= np.quantile(around[tissue], 2 / 3))
