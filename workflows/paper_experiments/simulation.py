"""Table 1: multi-coil repeats of one clean image, at five levels of noise."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from pydra_difusion.evaluation.kspace import kspace_repeats
from pydra_difusion.evaluation.similarity import per_slice, psnr


class Scores(NamedTuple):
    """PSNR in dB and SSIM in percent by the authors' rule, and PSNR over the tissue as it is."""

    psnr: float
    ssim: float
    tissue_psnr: float


def score(repeats: np.ndarray, clean: np.ndarray) -> Scores:
    """Score (x, y, z, repeat) images as the authors do: min-max scaled, and with the air.

    That hides much of the noise floor, so the last figure is taken with no scaling.
    """
    series, truth = ((a - a.min()) / np.ptp(a) for a in (repeats, clean))
    slices = np.arange(clean.shape[2])
    found = [per_slice(volume, truth, 1, slices) for volume in np.moveaxis(series, 3, 0)]
    scaled_psnr, ssim = np.mean(found, axis=(0, 2))
    tissue = clean > 0.1 * clean.max()
    inside = repeats[tissue]
    tissue_psnr = psnr(inside, np.broadcast_to(clean[tissue, None], inside.shape), clean.max())
    return Scores(float(scaled_psnr), float(100 * ssim), tissue_psnr)


def repeats_at(clean: np.ndarray, wanted: float, count: int) -> np.ndarray:
    """Simulate `count` noisy repeats whose PSNR by the authors' rule is nearest to `wanted`."""

    def psnr_error(level: float) -> float:
        return (score(kspace_repeats(clean, level, count), clean).psnr - wanted) ** 2

    best = minimize_scalar(
        psnr_error, bounds=(1e-3, 0.5), method="bounded", options={"xatol": 3e-4}
    )
    return kspace_repeats(clean, best.x, count)
