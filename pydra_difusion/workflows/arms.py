"""One arm of an evaluation: running its denoiser, and taking its measures."""

import attrs
from fileformats.generic import File
from pydra.compose import workflow

from pydra_difusion.evaluation.metrics import OURS, RAW
from pydra_difusion.scan.formats import open_image
from pydra_difusion.settings import EvaluationSettings, Runtime, Settings
from pydra_difusion.support.errors import UnavailableError
from pydra_difusion.support.version import CODE_VERSION
from pydra_difusion.tasks import measures
from pydra_difusion.tasks.arms import HideFold, RunPeer
from pydra_difusion.tasks.inputs import Content, Series
from pydra_difusion.tasks.parts import TakeMagnitude
from pydra_difusion.tasks.ports import DENOISED, wired
from pydra_difusion.tasks.reporting import Preview
from pydra_difusion.workflows.denoise import Denoise

READY_MADE = "file"
ARM_OUTPUTS = ["planes", "snr", "model_fit", "tensor", "bundle", "errors", "maps", "tractograms"]


def _denoise_arm(
    dwi: Series,
    method: str,
    regions: Content,
    fold: int | None = None,
    bval: Content | None = None,
    bvec: Content | None = None,
    mask: Content | None = None,
    settings: Settings = Settings(),
    evaluation: EvaluationSettings = EvaluationSettings(),
    runtime: Runtime = Runtime(),
    code_version: str = CODE_VERSION,
    metadata: Content | None = None,
    noise_in: Content | None = None,
) -> File:
    """Run one arm's denoiser.

    Parameters
    ----------
    method : str
        The arm: a denoiser's name, or "difusion" for the one that settings name.
    fold : int, optional
        A fold of directions to hide from it.
    """
    scan, threshold = {"dwi": dwi, "bval": bval, "bvec": bvec}, settings.b0_threshold
    names = [] if method == OURS else [method]
    if fold is not None:
        hide = HideFold(**scan, fold=fold, b0_threshold=threshold, evaluation=evaluation)
        hidden = workflow.add(hide, name="hide")
        scan = {"dwi": hidden.shown, "bval": hidden.shown_bval, "bvec": hidden.shown_bvec}
        names.append(f"fold {fold + 1} of {evaluation.folds}")
        if settings.init_file:  # that model may have seen the hidden volumes
            settings = attrs.evolve(settings, init="auto", steps=settings.steps or None)
    runtime = attrs.evolve(runtime, label=", ".join(filter(None, [runtime.label, *names])) or None)
    settings = settings if method == OURS else settings.with_method(method)
    is_complex = open_image(dwi).is_complex
    if settings.entry.reusable or method == OURS or is_complex:
        denoise = Denoise(
            **scan,
            mask=mask,
            metadata=metadata,
            noise_in=noise_in,
            settings=settings,
            runtime=runtime,
        )
    else:
        focus = {} if fold is None else {"regions": regions, "evaluation": evaluation}
        denoise = RunPeer(**scan, **focus, method=method, b0_threshold=threshold, runtime=runtime)
    denoised = workflow.add(denoise, name="denoise").denoised
    return workflow.add(TakeMagnitude(image=denoised)).magnitude if is_complex else denoised


def _score_arm(
    dwi: Series,
    method: str,
    regions: Content,
    sidecar: Content,
    sigma: Content,
    arms: int,
    image: Content | None = None,
    bval: Content | None = None,
    bvec: Content | None = None,
    mask: Content | None = None,
    ours: Content | None = None,
    reference: Content | None = None,
    settings: Settings = Settings(),
    evaluation: EvaluationSettings = EvaluationSettings(),
    runtime: Runtime = Runtime(),
    code_version: str = CODE_VERSION,
    joined: Series | None = None,
    metadata: Content | None = None,
    noise_in: Content | None = None,
    error: Content | None = None,
) -> tuple[File, File, File, File, File, File, list[File], list[File]]:
    """Take every measure of one arm, running its denoiser first if its series is not given.

    Parameters
    ----------
    method : str
        The arm: "raw", "difusion", "file" for a given image, or a denoiser's name.
    arms : int
        How many arms share the report.
    ours : file
        The series of the arm "difusion".
    joined : file, optional
        The complex scan of which dwi is the magnitude, for the denoisers that can use it.
    error : file, optional
        The expected RMS error of each value of ours.
    """
    files: dict[str, object] = {"dwi": dwi, "bval": bval, "bvec": bvec}
    scan = files | {"b0_threshold": settings.b0_threshold}
    image, blind = {RAW: dwi, OURS: ours, READY_MADE: image}.get(method), None
    if method not in (RAW, READY_MADE):
        given = files | {"method": method, "regions": regions, "mask": mask}
        given |= {"settings": settings, "evaluation": evaluation, "runtime": runtime}
        given |= {"metadata": metadata, "noise_in": noise_in}
        if joined:
            given["dwi"] = joined
        if image is None:
            image = workflow.add(DenoiseArm(**given), name="denoise").denoised
        if _has_folds(measures.Subject(dwi, bval, bvec, settings.b0_threshold), evaluation):
            folds = DenoiseArm(**given).split(fold=list(range(evaluation.folds)))
            blind = workflow.add(folds.combine("fold"), name="blind").denoised

    scored = scan | {"image": image}
    run = {"ours": ours, "sidecar": sidecar, "sigma": sigma, "metadata": metadata, "error": error}
    planes = workflow.add(Preview(**scored, **run, is_ours=method == OURS, arms=arms)).planes
    scored |= {"regions": regions, "runtime": runtime}
    snr = workflow.add(measures.MeasureSnr(**scored))
    fit = measures.MeasureModelFit(
        **scored, blind=blind, independent=method == RAW, evaluation=evaluation
    )
    fit = workflow.add(fit)
    tensor = workflow.add(measures.MapTensor(**scored))
    bundle = workflow.add(measures.TrackBundle(**scored, evaluation=evaluation))
    errors = workflow.add(measures.CompareReference(**scored, reference=reference))
    figures = snr.figures, fit.figures, tensor.figures, bundle.figures, errors.figures
    return planes, *figures, tensor.maps, bundle.tractograms


def _has_folds(subject: measures.Subject, evaluation: EvaluationSettings) -> bool:
    from pydra_difusion.evaluation.model_fit import make_folds

    try:
        return bool(make_folds(subject.acquisition, evaluation))
    except UnavailableError:
        return False


DenoiseArm = wired(_denoise_arm, "DenoiseArm", denoised=DENOISED["denoised"])
ScoreArm = wired(_score_arm, "ScoreArm", **dict.fromkeys(ARM_OUTPUTS, "For Summarise."))
