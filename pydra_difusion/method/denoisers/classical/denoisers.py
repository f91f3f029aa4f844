"""MP-PCA and ASCM. DIPY is imported late, since one of the three does without it."""

import re
import subprocess
import tempfile
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
from scipy import ndimage

from pydra_difusion.method.denoisers.classical.base import ClassicalDenoiser
from pydra_difusion.method.noise.estimate import estimate_noise
from pydra_difusion.method.prepare.prepared import PreparedScan
from pydra_difusion.method.prepare.stack import Stack
from pydra_difusion.method.registry import require_denoiser
from pydra_difusion.scan.formats import open_image, write_image
from pydra_difusion.scan.gradients import Gradients
from pydra_difusion.scan.series import checked_scan
from pydra_difusion.settings import ResolvedSettings
from pydra_difusion.support.errors import DifusionError, one_line

Mask = np.ndarray | None
_SHORTEST_AXIS = 5
_LIFT = 1000  # in units of σ


class Mppca(ClassicalDenoiser):
    """DIPY's MP-PCA, with a window of at least as many voxels as there are volumes."""

    def denoise(
        self, data: np.ndarray, table: Gradients | None, threads: int = 1, focus: Mask = None
    ) -> np.ndarray:
        from dipy.denoise.localpca import mppca

        radius = max(2, int(np.ceil((np.cbrt(data.shape[3]) - 1) / 2)))
        radii = np.minimum(radius, (np.array(data.shape[:3]) - 1) // 2)
        if focus is not None:  # every window that covers a voxel has a say in it
            focus = ndimage.maximum_filter(focus, 2 * radii + 1)
        return np.nan_to_num(mppca(data, mask=focus, patch_radius=radii, suppress_warning=True))


class Dwidenoise(ClassicalDenoiser):
    """MRtrix3's MP-PCA, with these `options` of its command."""

    def __init__(self, options: Sequence[str] = ()) -> None:
        self.options = options

    def configured(self, scan: PreparedScan, settings: ResolvedSettings) -> ClassicalDenoiser:
        sizes = settings.extent.split(",")
        if len(sizes) == 3:  # it is given the slices along the last axis
            sizes.append(sizes.pop(scan.stack.scan.slice_axis))
        chosen = {"-extent": ",".join(sizes), "-estimator": settings.estimator}
        options = [word for pair in chosen.items() if pair[1] != "auto" for word in pair]
        return Dwidenoise(options)

    def denoise(
        self, data: np.ndarray, table: Gradients | None, threads: int = 1, focus: Mask = None
    ) -> np.ndarray:
        require_denoiser("method", "dwidenoise")
        with tempfile.TemporaryDirectory(dir=".") as folder:
            out = Path(folder, "out.nii").absolute()
            given = write_image(out.with_stem("in"), data, np.eye(4))
            command = ["dwidenoise", "-quiet", "-nthreads", threads, *self.options, given, out]
            if focus is not None:
                command += ["-mask", write_image(out.with_stem("mask"), focus, np.eye(4))]
            answer = subprocess.run(
                list(map(str, command)), capture_output=True, text=True, check=False
            )
            if answer.returncode:
                cause = re.sub(r"\x1b\[[\d;]*m", "", answer.stderr).strip()  # MRtrix's colours
                hint = "Check extent" if "-extent" in self.options else "Leave it out"
                raise DifusionError(one_line(f"dwidenoise failed: {cause}. {hint}."))
            return open_image(out).read()


class Ascm(ClassicalDenoiser):
    """DIPY's blend of a sharp and a smooth non-local mean, one volume at a time.

    It is given our σ, since DIPY's estimate takes the edges of a coarse image for noise. The means
    are DIPY's classic ones, whose block includes the patch: its blockwise ones blur those edges.
    They remove a Rician floor, unless the data are signed or the floor is removed afterwards.
    """

    def __init__(self, rician: bool = True) -> None:
        self.rician = rician

    def configured(self, scan: PreparedScan, settings: ResolvedSettings) -> ClassicalDenoiser:
        return Ascm(rician=not (scan.stack.signed or settings.rician))

    def denoise(
        self, data: np.ndarray, table: Gradients | None, threads: int = 1, focus: Mask = None
    ) -> np.ndarray:
        from dipy.denoise.adaptive_soft_matching import adaptive_soft_matching
        from dipy.denoise.nlmeans import nlmeans

        stack = Stack(checked_scan("data", data, table, None, slice_axis=2))
        out = data.copy()
        sigma = tissue_sigma(stack)
        rician = self.rician and not stack.signed
        # DIPY averages squares, which has no floor and keeps the sign only far above zero.
        lift = 0 if rician else _LIFT * sigma - min(float(data.min()), 0)
        # DIPY's wavelets go wrong on a short axis, so a thin slab is mirrored to a longer one.
        padding = [(0, max(0, _SHORTEST_AXIS - size)) for size in data.shape[:3]]
        unpadded = tuple(map(slice, data.shape[:3]))
        for index in range(data.shape[3]):
            if sigma > 0 and data[..., index].any():
                volume = np.pad(data[..., index].astype(float, order="C"), padding, "symmetric")
                mean = partial(
                    nlmeans,
                    volume + lift,
                    sigma,
                    rician=rician,
                    method="classic",
                    num_threads=threads,
                )
                sharp, smooth = (mean(patch_radius=r, block_radius=r + 1) - lift for r in (1, 2))
                out[..., index] = adaptive_soft_matching(volume, sharp, smooth, sigma)[unpadded]
        return np.where(np.isfinite(out), out, data)


def tissue_sigma(stack: Stack) -> float:
    """The median σ over the tissue; 0 if there is no noise."""
    sigma = estimate_noise(stack).sigma[stack.tissue]
    return float(np.median(sigma)) if sigma.size else 0.0
