"""Judging a result with no reference: what was removed should look like the measured noise."""

import attrs
import numpy as np
from scipy import ndimage

from pydra_difusion.method.contrast import contrast_projector, fibrous
from pydra_difusion.method.prepare.prepared import PreparedScan
from pydra_difusion.method.residual import at_voxels, predictable

_SLICES = 10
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
    """Figures of the residual; the first two are of the worst group of volumes.

    One that the scan cannot support is None.
    """

    residual_over_sigma: float
    predictable_residual: float
    anatomy_in_residual: float | None
    contrast_in_residual: float | None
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


class RawSlices:
    """Keeps a few raw slices, so that a scan denoised in place can be checked afterwards."""

    def __init__(self, scan: PreparedScan) -> None:
        self.scan, self.stack = scan, scan.stack
        self.slices = scan.stack.richest_slices(_SLICES)
        self.raw, self.tissue = scan.read_slab(self.slices), scan.stack.tissue[self.slices]

    def check(self) -> SelfCheck:
        """Compare the scan as it is now with what it was."""
        residual, groups = self.raw - self.scan.read_slab(self.slices), self.stack.groups
        energy = np.mean(at_voxels(residual, self.tissue) ** 2, 0, float)
        with_outline = (
            ndimage.maximum_filter(self.tissue, (1, 3, 3)) & self.stack.valid[self.slices]
        )
        foreseen = predictable(self.raw, at_voxels(residual, with_outline), with_outline)
        return SelfCheck(
            float(np.sqrt(max(energy[group].mean() for group in groups))),
            float(max(0, *(foreseen[group].mean() for group in groups))),
            self._anatomy_lost(residual),
            self._contrast_lost(residual),
            self._mean_drift(),
        )

    def _anatomy_lost(self, residual: np.ndarray) -> float | None:
        shells, profile = self.stack.shells, self.scan.noise_profile(self.slices)
        weighted = np.concatenate(shells) if shells else np.arange(residual.shape[1])

        def fine(images: np.ndarray) -> np.ndarray:
            mean = images[:, weighted].mean(1) * profile
            return ((mean - ndimage.gaussian_filter(mean, (0, 1.5, 1.5))) / profile)[self.tissue]

        return _fraction_lost(fine(self.raw), fine(residual), self.tissue.sum() / len(weighted))

    def _contrast_lost(self, residual: np.ndarray) -> float | None:
        projector = contrast_projector(self.stack.shells, residual.shape[1])
        if not projector.any():
            return None
        where = fibrous(self.raw, self.tissue, projector)
        raw, lost = (at_voxels(images, where) @ projector for images in (self.raw, residual))
        return _fraction_lost(raw, lost, where.sum() * np.trace(projector))

    def _mean_drift(self) -> float:
        stack, drifts = self.stack, []
        for index in stack.volumes:
            now, before = stack.data[index], stack.means[index]
            mean = now.sum(dtype=float, where=np.isfinite(now)) / now.size
            scale = max(abs(before), float(self.scan.noise.magnitude_std.mean()) * stack.signed)
            drifts.append(abs(mean - before) / scale)
        return float(max(drifts))


def _fraction_lost(raw: np.ndarray, residual: np.ndarray, noise_energy: float) -> float | None:
    """The fraction of the signal of `raw` that `residual` holds, even if it holds all the noise."""
    signal = np.sum(raw**2, dtype=float) - noise_energy
    if signal < 0.5 * noise_energy:
        return None
    return float(max(0, np.sum(raw * residual, dtype=float) - noise_energy) / signal)
