"""How near a series is to a reference: PSNR, SSIM, and the directional contrast kept."""

import numpy as np
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from pydra_difusion.scan.gradients import Gradients, contrast_of
from pydra_difusion.support.errors import UnavailableError

_SSIM_WINDOW = 7
_MAX_PSNR = 100.0  # stands for infinity, which JSON lacks


def psnr(image: np.ndarray, reference: np.ndarray, peak: float) -> float:
    """The peak signal-to-noise ratio, in decibels."""
    with np.errstate(divide="ignore"):
        found = peak_signal_noise_ratio(
            reference.astype(float), image.astype(float), data_range=peak
        )
    return min(float(found), _MAX_PSNR)


def per_slice(
    image: np.ndarray, reference: np.ndarray, peak: float, slices: np.ndarray, axis: int = 2
) -> tuple[list[float], list[float]]:
    """The PSNR and the SSIM of each of `slices` of two (x, y, z) volumes."""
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


def psnr_and_ssim(
    data: np.ndarray, reference: np.ndarray, mask: np.ndarray, volumes: np.ndarray, axis: int
) -> dict[str, float]:
    """PSNR in a mask and SSIM over its slices, of some `volumes` of (x, y, z, volume) series."""
    truth = reference[mask][:, volumes]
    peak = float(abs(truth).max())
    slices = slices_with(mask, axis)
    ssim = [
        per_slice(data[..., index], reference[..., index], peak, slices, axis)[1]
        for index in np.arange(data.shape[3])[volumes]
    ]
    return {"psnr": psnr(data[mask][:, volumes], truth, peak), "ssim": float(np.mean(ssim))}


def contrast_kept(
    data: np.ndarray, raw: np.ndarray, reference: np.ndarray, table: Gradients | None
) -> float | None:
    """The share of the reference's directional contrast in `data`, relative to that in `raw`.

    All are (voxel, volume). Noise in the reference does not lower it. It is None if the raw scan
    shares no contrast with the reference.
    """
    contrast = contrast_of(reference.T.astype(float), table.shells if table else []).T
    in_raw = (raw * contrast).sum()
    return (data * contrast).sum() / in_raw if in_raw > 0 else None
