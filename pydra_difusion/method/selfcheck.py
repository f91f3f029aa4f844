"""Judging a result with no reference: what was removed should look like the measured noise."""

import attrs
import numpy as np
from scipy import ndimage

from pydra_difusion.method.contrast import contrast_projector, fibrous
from pydra_difusion.method.prepare.prepared import PreparedScan

_SLICES = 10
#: The most that each figure may be, and what more than that means.
LIMITS = {
    "residual_over_sigma": (1.25, "{:.2f} times the measured noise was removed"),
    "anatomy_in_residual": (0.25, "{:.0%} of the fine anatomy went into the residual"),
    "contrast_in_residual": (0.25, "{:.0%} of the directional contrast went into the residual"),
    "mean_drift": (0.02, "a volume's mean moved by {:.1%}"),
}


@attrs.frozen
class SelfCheck:
    """Figures of the residual. One that the scan cannot support is None."""

    residual_over_sigma: float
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
        self.scan = scan
        self.slices = scan.stack.richest_slices(_SLICES)
        self.raw = scan.read_slab(self.slices)

    def check(self) -> SelfCheck:
        """Compare the stack as it is now with what it was."""
        stack, raw, tissue = self.scan.stack, self.raw, self.scan.stack.tissue[self.slices]
        residual, profile = (
            raw - self.scan.read_slab(self.slices),
            self.scan.noise_profile(self.slices),
        )
        weighted = np.concatenate(stack.shells) if stack.shells else np.arange(raw.shape[1])
        size = np.sqrt(np.mean(residual.swapaxes(0, 1)[weighted][:, tissue] ** 2, dtype=float))

        def fine(images: np.ndarray) -> np.ndarray:
            mean = images[:, weighted].mean(1) * profile
            detail = mean - ndimage.gaussian_filter(mean, (0, 1.5, 1.5))
            return (detail / profile)[tissue]

        anatomy = _fraction_lost(fine(raw), fine(residual), tissue.sum() / len(weighted))
        contrast = None
        if (projector := contrast_projector(stack.shells, raw.shape[1])).any():
            where = fibrous(raw, tissue, projector)
            parts = [np.moveaxis(images, 1, -1)[where] @ projector for images in (raw, residual)]
            contrast = _fraction_lost(parts[0], parts[1], where.sum() * np.trace(projector))

        drifts = []
        for index in stack.volumes:
            now = stack.data[index]
            mean = now.sum(dtype=float, where=np.isfinite(now)) / now.size
            scale = max(
                abs(stack.means[index]), float(self.scan.noise.spread.mean()) * stack.scan.signed
            )
            drifts.append(abs(mean - stack.means[index]) / scale)
        return SelfCheck(float(size), anatomy, contrast, float(max(drifts)))


def _fraction_lost(raw: np.ndarray, residual: np.ndarray, noise_energy: float) -> float | None:
    """The fraction of the signal of `raw` that `residual` holds, even if it holds all the noise."""
    signal = np.sum(raw**2, dtype=float) - noise_energy
    if signal < 0.5 * noise_energy:
        return None
    return float(max(0, np.sum(raw * residual, dtype=float) - noise_energy) / signal)
