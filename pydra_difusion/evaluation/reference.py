"""Errors against a clean image or a repeat scan."""

import numpy as np

from pydra_difusion.evaluation.acquisition import Acquisition
from pydra_difusion.evaluation.regions import Regions
from pydra_difusion.evaluation.similarity import contrast_kept, psnr_and_ssim
from pydra_difusion.evaluation.uncertainty import angle_between
from pydra_difusion.support.errors import UnavailableError
from pydra_difusion.support.files import Json


def image_errors(
    data: np.ndarray, reference: np.ndarray, acquisition: Acquisition, regions: Regions
) -> dict[str, float]:
    """PSNR inside the brain and SSIM over its slices, of the weighted volumes (or of all)."""
    volumes = acquisition.weighted_or_all
    return psnr_and_ssim(data, reference, regions["brain"], volumes, acquisition.slice_axis)


def tensor_errors(
    data: np.ndarray,
    raw: np.ndarray,
    reference: np.ndarray,
    acquisition: Acquisition,
    regions: Regions,
) -> Json:
    """Errors of FA, MD and direction in white matter, and the share of its contrast kept."""
    white = regions["white_matter"]
    fit = acquisition.fit_tensor(data[white])
    true_fit = acquisition.fit_tensor(reference[white])
    kept = contrast_kept(data[white], raw[white], reference[white], acquisition.table)
    if kept is None:
        raise UnavailableError("The reference shares no directional contrast with the scan.")
    return {
        "fa_rmse": np.sqrt(np.mean((fit.fa - true_fit.fa) ** 2)),
        "fa_bias": np.mean(fit.fa - true_fit.fa),
        "md_rmse": np.sqrt(np.mean((fit.md - true_fit.md) ** 2)),
        "angle": np.median(angle_between(fit.evecs[:, :, 0], true_fit.evecs[:, :, 0])),
        "contrast_kept": kept,
    }
