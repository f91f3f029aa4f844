"""Other denoisers, each at its defaults. DIPY is imported late, to keep start-up short."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

from pydra_difusion.errors import DifusionError, one_line, refusal
from pydra_difusion.fields import unknown
from pydra_difusion.scan.gradients import Gradients
from pydra_difusion.scan.nifti import new_header, open_image, write_image

PEERS = ("mppca", "dwidenoise", "patch2self", "ascm")


def require_peer(name: str, here: bool = True) -> None:
    """Refuse a denoiser that is unknown, or that is to run `here` and is not installed."""
    if name not in PEERS:
        raise unknown("compare", "a denoiser that can be run", name, PEERS)
    if here and name == "dwidenoise" and not shutil.which(name):
        raise refusal(
            "compare", "dwidenoise is not on the PATH", "Install MRtrix3, or leave it out"
        )


def run_peer(
    name: str,
    data: np.ndarray,
    table: Gradients | None,
    threads: int = 1,
    focus: np.ndarray | None = None,
) -> np.ndarray:
    """`data` denoised by a peer. With a `focus` mask, only its voxels need be right."""
    require_peer(name)
    if name == "mppca":
        return _mppca(data, focus)
    if name == "dwidenoise":
        return _dwidenoise(data, threads, focus)
    return _patch2self(data, table) if name == "patch2self" else _ascm(data, threads)


def _mppca(data: np.ndarray, focus: np.ndarray | None) -> np.ndarray:
    from dipy.denoise.localpca import mppca
    from scipy import ndimage

    radius = max(2, int(np.ceil((np.cbrt(data.shape[3]) - 1) / 2)))
    radii = np.minimum(radius, (np.array(data.shape[:3]) - 1) // 2)
    if focus is not None:  # every window that covers a voxel has a say in it
        focus = ndimage.maximum_filter(focus, 2 * radii + 1)
    return np.nan_to_num(mppca(data, mask=focus, patch_radius=radii, suppress_warning=True))


def _dwidenoise(data: np.ndarray, threads: int, focus: np.ndarray | None) -> np.ndarray:
    with tempfile.TemporaryDirectory(dir=".") as folder:
        header, out = new_header(data.shape, np.eye(4)), Path(folder, "out.nii").absolute()
        command = [
            "dwidenoise",
            "-quiet",
            "-nthreads",
            threads,
            write_image(out.with_stem("in"), data, header),
            out,
        ]
        if focus is not None:
            command += ["-mask", write_image(out.with_stem("mask"), focus, header)]
        answer = subprocess.run(
            list(map(str, command)), capture_output=True, text=True, check=False
        )
        if answer.returncode:
            raise DifusionError(
                one_line(f"dwidenoise failed: {answer.stderr.strip()}. Leave it out of compare.")
            )
        return open_image(out).read()


def _patch2self(data: np.ndarray, table: Gradients | None) -> np.ndarray:
    """DIPY's version 1, one kind of volume at a time.

    Version 3 corrupts the last volumes and draws from the global generator. Version 1 is exact
    but centres its input in place, so each volume's mean is put back.
    """
    from dipy.denoise.patch2self import patch2self

    out = data.copy()
    for kind in (table.b0, table.weighted) if table else (np.ones(data.shape[3], bool),):
        if kind.sum() > 1:
            # At radius 0 any shape will do; this one has no axis of 1 for DIPY to squeeze.
            voxels = data[..., kind].reshape(-1, kind.sum()).astype(float)
            mean = voxels.mean(0)
            block = np.resize(voxels - mean, (-(-len(voxels) // 4), 2, 2, kind.sum()))
            fitted = patch2self(block, np.full(kind.sum(), 1000), version=1, shift_intensity=False)
            out[..., kind] = (fitted.reshape(-1, kind.sum())[: len(voxels)] + mean).reshape(
                *data.shape[:3], -1
            )
    return out


def _ascm(data: np.ndarray, threads: int) -> np.ndarray:
    from dipy.denoise.adaptive_soft_matching import adaptive_soft_matching
    from dipy.denoise.nlmeans import nlmeans
    from dipy.denoise.noise_estimate import estimate_sigma

    out = data.copy()
    for index, sigma in enumerate(estimate_sigma(data, N=4)):
        if sigma > 0:
            volume = np.ascontiguousarray(data[..., index], float)
            sharp, smooth = (
                nlmeans(volume, float(sigma), patch_radius=r, block_radius=1, num_threads=threads)
                for r in (1, 2)
            )
            out[..., index] = adaptive_soft_matching(volume, sharp, smooth, float(sigma))
    return np.nan_to_num(out)
