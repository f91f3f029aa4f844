"""Making the series that an evaluation scores: other denoisers' results, and scans less a fold."""

import numpy as np
from fileformats.generic import File
from scipy import ndimage

from pydra_difusion.method.registry import require_denoiser
from pydra_difusion.scan.formats import write_image
from pydra_difusion.scan.tables import write_gradients
from pydra_difusion.settings import EvaluationSettings, Runtime
from pydra_difusion.support.cluster import Needs
from pydra_difusion.support.defaults import B0_THRESHOLD
from pydra_difusion.support.version import CODE_VERSION
from pydra_difusion.tasks.inputs import Content, Series
from pydra_difusion.tasks.measures import Subject, measuring
from pydra_difusion.tasks.ports import task

_REACH_OF_ALIGNING = 4  # voxels


def hide_fold(
    dwi: Series,
    fold: int,
    bval: Content | None = None,
    bvec: Content | None = None,
    b0_threshold: float = B0_THRESHOLD,
    evaluation: EvaluationSettings = EvaluationSettings(),
    code_version: str = CODE_VERSION,
    noise: Content | None = None,
) -> tuple[File, File, File, File | None]:
    """The scan and its gradients without the volumes of one fold.

    Parameters
    ----------
    fold : int
        Which one, counted from 0.
    noise : file, optional
        The estimate of the whole scan's noise and motion.
    """
    from pydra_difusion.evaluation.model_fit import shown_volumes
    from pydra_difusion.method.prepare.stored import save_part_of_estimate

    subject = Subject(dwi, bval, bvec, b0_threshold)
    shown = shown_volumes(subject.acquisition, evaluation, fold)
    image = write_image("shown.nii", subject.image.read()[..., shown], subject.image)
    bvals, bvecs = write_gradients(image, subject.acquisition.table.select(shown))
    estimate = save_part_of_estimate("noise.safetensors", noise, shown) if noise else None
    return image, bvals, bvecs, estimate


def run_peer(
    dwi: Series,
    method: str,
    bval: Content | None = None,
    bvec: Content | None = None,
    regions: Content | None = None,
    focus: str = "",
    b0_threshold: float = B0_THRESHOLD,
    evaluation: EvaluationSettings = EvaluationSettings(),
    runtime: Runtime = Runtime(),
    code_version: str = CODE_VERSION,
) -> File:
    """Denoise with a classical denoiser, as its own users would, with no check.

    Parameters
    ----------
    method : str
        Its name.
    focus : str
        Where alone the result need be right: "scored" for the voxels in which R² is taken, or a
        region. The rest stays raw.
    """
    from pydra_difusion.method.denoiser import load_denoiser
    from pydra_difusion.method.denoisers.classical.base import ClassicalDenoiser

    subject = Subject(dwi, bval, bvec, b0_threshold, regions)
    axis, denoiser = subject.image.slice_axis, load_denoiser(require_denoiser("compare", method))
    assert isinstance(denoiser, ClassicalDenoiser)
    where = _focus(subject, focus, evaluation)
    with measuring(f"Running {method}", runtime) as threads:
        raw = subject.read()
        mask, table = (
            None if where is None else np.moveaxis(where, axis, 2),
            subject.acquisition.gradients,
        )
        out = np.moveaxis(
            denoiser.denoise(np.moveaxis(raw, axis, 2), table, threads, mask), 2, axis
        )
    if where is not None:
        out[~where] = raw[~where]
    return write_image("denoised.nii", out, subject.image)


def _focus(subject: Subject, name: str, evaluation: EvaluationSettings) -> np.ndarray | None:
    from pydra_difusion.evaluation.model_fit import scored_voxels

    if name == "scored":
        focus = np.zeros(subject.image.shape[:3], bool)
        for where in scored_voxels(subject.regions, evaluation).values():
            focus[where] = True
        return focus
    if name == "brain" and name in subject.regions.masks:
        return ndimage.binary_dilation(subject.regions[name], iterations=_REACH_OF_ALIGNING)
    return subject.regions.masks.get(name)


HideFold = task(
    hide_fold,
    "HideFold",
    shown="The series without the fold.",
    shown_bval="Its b-values.",
    shown_bvec="Its directions.",
    shown_noise="Its part of the estimate, if that was given.",
)
RunPeer = Needs(minutes=120)(task(run_peer, "RunPeer", denoised="The denoised series."))
