"""Errors against a clean image or a repeat scan."""

import numpy as np

from pydra_difusion.evaluation.acquisition import Acquisition
from pydra_difusion.evaluation.regions import Regions
from pydra_difusion.evaluation.similarity import per_slice, psnr, slices_with
from pydra_difusion.scan.gradients import contrast_of
from pydra_difusion.support.errors import UnavailableError
from pydra_difusion.support.files import Json


def image_errors(
    data: np.ndarray,
    reference: np.ndarray,
    acquisition: Acquisition,
    regions: Regions,
    axis: int = 2,
) -> dict[str, float]:
    """PSNR inside the brain and SSIM over its slices, of the weighted volumes (or of all)."""
    brain, volumes = regions["brain"], np.arange(data.shape[3])[acquisition.weighted_or_all]
    truth = reference[brain][:, volumes]
    peak, slices = float(abs(truth).max()), slices_with(brain, axis)
    ssim = [per_slice(data[..., v], reference[..., v], peak, slices, axis)[1] for v in volumes]
    return {"psnr": psnr(data[brain][:, volumes], truth, peak), "ssim": float(np.mean(ssim))}


def tensor_errors(
    data: np.ndarray,
    raw: np.ndarray,
    reference: np.ndarray,
    acquisition: Acquisition,
    regions: Regions,
) -> Json:
    """Errors of FA, MD and direction in white matter, and the share of its contrast kept.

    That share is relative to the raw scan's, so the noise of a repeat does not lower it.
    """
    ours, before, truth = (
        image[regions["white_matter"]].astype(float) for image in (data, raw, reference)
    )
    fit, true_fit = acquisition.fit_tensor(ours), acquisition.fit_tensor(truth)
    contrast = contrast_of(truth.T, acquisition.table.shells).T
    if (before * contrast).sum() <= 0:
        raise UnavailableError("The reference shares no directional contrast with the scan.")
    cosines = abs((fit.evecs[:, :, 0] * true_fit.evecs[:, :, 0]).sum(1)).clip(0, 1)
    return {
        "fa_rmse": np.sqrt(np.mean((fit.fa - true_fit.fa) ** 2)),
        "fa_bias": np.mean(fit.fa - true_fit.fa),
        "md_rmse": np.sqrt(np.mean((fit.md - true_fit.md) ** 2)),
        "angle": np.degrees(np.median(np.arccos(cosines))),
        "contrast_kept": (ours * contrast).sum() / (before * contrast).sum(),
    }
