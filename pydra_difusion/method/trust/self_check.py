"""Figures of what any denoiser removed, which tell whether its result can be trusted.

Images are (slice, volume, row, column), and what was removed is (volume, voxel) samples of their
tissue. Both are in units of the noise.
"""

from typing import NamedTuple, Self

import attrs
import numpy as np

from pydra_difusion.method.noise.background import ring_sum
from pydra_difusion.method.prepare.blurring import blur
from pydra_difusion.method.prepare.prepared import PreparedScan
from pydra_difusion.method.prepare.stack import evenly_spaced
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
    mean_drift: float = 0

    def with_drift_of(self, scan: PreparedScan) -> Self:
        """Add the largest change of a volume's mean, over that mean or if signed over the noise."""
        stack = scan.stack
        before = stack.means[stack.volumes]
        noise = (scan.noise.magnitude_std * stack.valid).mean() * scan.levels.ravel() * stack.signed
        drifts = abs(stack.current_means() - before) / np.maximum(abs(before), noise + 1e-30)
        return attrs.evolve(self, mean_drift=float(drifts.max()))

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


class Energies(NamedTuple):
    """For each volume, as mean squares in the tissue."""

    noise: np.ndarray
    residual: np.ndarray
    predictable: np.ndarray  # the part of the residual that the other volumes predict


def residual_energies(
    scan: PreparedScan, part: Part, raw: np.ndarray, removed: np.ndarray
) -> Energies:
    """Measure what was `removed` from the `raw` images of a `part` of a scan."""
    tissue = scan.stack.tissue[part]
    return Energies(
        scan.volume_variances(part, raw),
        np.mean(removed**2, 1, float),
        predictable(raw, removed, tissue),
    )


def check_residual(
    scan: PreparedScan,
    part: Part,
    raw: np.ndarray,
    removed: np.ndarray,
    energies: Energies,
    fractions: np.ndarray | float = 1,
) -> SelfCheck:
    """The figures, but for the drift, once `fractions` of each volume's `removed` have gone."""
    stack = scan.stack
    tissue = stack.tissue[part]

    def of_worst_group(energy: np.ndarray) -> float:
        relative = energy * fractions**2 / energies.noise
        return float(max(0, *(relative[group].mean() for group in stack.groups)))

    # Anatomy is the finest detail of the mean weighted image.
    weighted = np.concatenate(stack.shells or stack.groups)
    profile = scan.noise.magnitude_std[part].astype(float)  # which `read` prints on anatomy
    mean = raw[:, weighted].mean(1) * profile
    fine = ((mean - blur(mean, 1.5)) / profile)[tissue]
    lost = (fractions * (removed @ fine))[weighted].mean()
    noise = len(fine) * energies.noise[weighted].mean() / len(weighted)
    anatomy = _share_of_signal(lost, fine @ fine, noise)

    fibres = _anisotropic_mask(raw, tissue, stack.shells)
    contrast = contrast_of(in_mask(raw, fibres), stack.shells).astype(float)
    lost = np.sum(fractions * (contrast * removed[:, fibres[tissue]]).sum(1))
    noise = sum((len(shell) - 1) * energies.noise[shell].mean() for shell in stack.shells)
    return SelfCheck(
        of_worst_group(energies.residual) ** 0.5,
        of_worst_group(energies.predictable),
        anatomy,
        _share_of_signal(lost, np.sum(contrast**2), fibres.sum() * noise),
    )


def _share_of_signal(lost: float, energy: float, noise: float) -> float | None:
    """The share of a part's signal that was lost, even if the residual holds all of its `noise`.

    `lost` is the product of the residual and that part of the raw scan, which has this `energy`.
    """
    signal = energy - noise
    return float(max(0, lost - noise) / signal) if signal > 0.5 * noise else None


def predictable(raw: np.ndarray, residual: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """The energy of each volume's `residual` in `mask` that the other volumes of `raw` predict.

    Their noise is their own, so they cannot predict this volume's: whatever they do predict is
    signal. The regression is fitted on each half of the voxels. The two fits' errors are
    independent, so their product holds only what is really there.
    """
    volumes = np.arange(raw.shape[1])
    chosen = evenly_spaced(volumes, _MAX_PREDICTORS)
    images = raw[:, chosen]
    edges = images - blur(images, 1.5)
    features = in_mask(np.concatenate([images, edges], 1), mask).T.astype(float)
    features -= features.mean(0)
    centred = residual - residual.mean(1, keepdims=True)
    # (volume, feature): no volume may predict itself.
    allowed = np.tile(chosen != volumes[:, None], 2)

    def fit(half: np.ndarray) -> np.ndarray:
        gram = features[half].T @ features[half] * allowed[:, None] * allowed[..., None]
        products = centred[:, half] @ features[half] * allowed
        return np.linalg.solve(gram + np.eye(2 * len(chosen)), products[..., None])[..., 0]

    bands = np.nonzero(mask)[1] // 4 % 2  # of rows, so that the halves share no noise
    return (fit(bands == 0) @ (features.T @ features) * fit(bands == 1)).sum(1) / mask.sum()


def _anisotropic_mask(
    slices: np.ndarray, tissue: np.ndarray, shells: list[np.ndarray]
) -> np.ndarray:
    """The third of the tissue with most contrast around it."""
    around = ring_sum(np.stack([(contrast_of(y, shells) ** 2).sum(0) for y in slices]) * tissue)
    return tissue & (around >= np.quantile(around[tissue], 2 / 3))
