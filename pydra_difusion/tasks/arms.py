"""Making the series that an evaluation scores: other denoisers' results, and scans less a fold."""

import numpy as np
from fileformats.generic import File

from pydra_difusion.scan.nifti import write_image
from pydra_difusion.scan.tables import write_gradients
from pydra_difusion.settings import B0_THRESHOLD, EvaluationSettings, Runtime
from pydra_difusion.tasks.inputs import Content, Series, task
from pydra_difusion.tasks.measures import Subject, measuring
from pydra_difusion.version import CODE_VERSION


def hide_fold(
    dwi: Series,
    fold: int,
    bval: Content | None = None,
    bvec: Content | None = None,
    b0_threshold: float = B0_THRESHOLD,
    evaluation: EvaluationSettings = EvaluationSettings(),
    code_version: str = CODE_VERSION,
) -> tuple[File, File, File]:
    """The scan and its gradients without the volumes of one fold."""
    from pydra_difusion.evaluation.model_fit import make_folds

    subject = Subject(dwi, bval, bvec, b0_threshold)
    shown = np.setdiff1d(
        np.arange(subject.image.shape[3]), make_folds(subject.acquisition, evaluation)[fold]
    )
    image = write_image("shown.nii", subject.image.read()[..., shown], subject.image.header)
    bvals, bvecs = write_gradients(image, subject.acquisition.table.select(shown))
    return image, bvals, bvecs


def run_peer(
    dwi: Series,
    method: str,
    bval: Content | None = None,
    bvec: Content | None = None,
    regions: Content | None = None,
    b0_threshold: float = B0_THRESHOLD,
    evaluation: EvaluationSettings = EvaluationSettings(),
    runtime: Runtime = Runtime(),
    code_version: str = CODE_VERSION,
) -> File:
    """Denoise with another tool. Given `regions`, only the voxels that R² is taken in count."""
    from pydra_difusion.evaluation import peers
    from pydra_difusion.evaluation.model_fit import scored_voxels

    subject, focus = Subject(dwi, bval, bvec, b0_threshold, regions), None
    if regions:
        focus = np.zeros(subject.image.shape[:3], bool)
        for where in scored_voxels(subject.regions, evaluation).values():
            focus[where] = True
    with measuring(runtime) as threads:
        data = peers.run_peer(method, subject.read(), subject.acquisition.gradients, threads, focus)
    return write_image("denoised.nii", data, subject.image.header)


HideFold = task(hide_fold, "HideFold", "shown", "shown_bval", "shown_bvec")
RunPeer = task(run_peer, "RunPeer", "denoised")
