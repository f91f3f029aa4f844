"""What a variation of the published method did to a scan with directions."""

import numpy as np

from pydra_difusion.evaluation.similarity import per_slice, psnr, slices_with
from pydra_difusion.method.diffusion.fusion import run_walk
from pydra_difusion.scan.gradients import Gradients, contrast_of
from pydra_difusion.support.files import Json


def compare(
    out: np.ndarray,
    raw: np.ndarray,
    reference: np.ndarray,
    table: Gradients,
    tissue: np.ndarray,
    axis: int,
) -> dict[str, float]:
    """PSNR, SSIM and the directional contrast kept, over the tissue of the weighted volumes."""
    weighted, slices = np.flatnonzero(table.weighted), slices_with(tissue, axis)
    peak = float(reference[tissue][:, weighted].max())
    ssim = [per_slice(out[..., v], reference[..., v], peak, slices, axis)[1] for v in weighted]
    contrast = contrast_of(reference[tissue].T.astype(float), table.shells).T
    return {
        "PSNR": psnr(out[tissue][:, weighted], reference[tissue][:, weighted], peak),
        "SSIM": 100 * float(np.mean(ssim)),
        "Contrast kept": (out[tissue] * contrast).sum() / (raw[tissue] * contrast).sum(),
    }


def steps_taken(sidecar: Json) -> float:
    """The steps of the chain that a slice took on average. Sampling's time follows from them."""
    settings = sidecar["settings"]
    chain = np.array(run_walk(settings["t_c"], settings["t_r"], settings["p"]))
    return float(np.mean([(chain >= stop).sum() for stop in sidecar["stopping_steps"]]))
