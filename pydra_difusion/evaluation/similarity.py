"""PSNR and SSIM of two volumes, slice by slice."""

import numpy as np
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from pydra_difusion.support.errors import UnavailableError

_SSIM_WINDOW = 7
IDENTICAL_DB = 100.0  # stands for infinity, which JSON lacks


def psnr(image: np.ndarray, reference: np.ndarray, peak: float) -> float:
    """In decibels."""
    with np.errstate(divide="ignore"):
        found = peak_signal_noise_ratio(
            reference.astype(float), image.astype(float), data_range=peak
        )
    return min(float(found), IDENTICAL_DB)


def per_slice(
    image: np.ndarray, reference: np.ndarray, peak: float, slices: np.ndarray, axis: int = 2
) -> tuple[list[float], list[float]]:
    """The PSNR and the SSIM of each of `slices`."""
    image, reference = (np.moveaxis(volume, axis, 0) for volume in (image, reference))
    pairs = [(image[z].astype(float), reference[z].astype(float)) for z in slices]
    if not pairs or min(pairs[0][0].shape) < _SSIM_WINDOW or peak <= 0:
        raise UnavailableError("The slices are too small or too empty for SSIM.")
    return (
        [psnr(a, b, peak) for a, b in pairs],
        [float(structural_similarity(b, a, data_range=peak)) for a, b in pairs],
    )


def slices_with(mask: np.ndarray, axis: int = 2) -> np.ndarray:
    """The slices that hold a fair part of `mask`; the rest would score high on nothing."""
    counts = np.moveaxis(mask, axis, 0).sum((1, 2))
    return np.flatnonzero(counts >= 0.1 * counts.max())
