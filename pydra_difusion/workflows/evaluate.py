"""Denoising a scan, and scoring it beside the raw scan and other denoisers."""

from pathlib import Path

import attrs
from fileformats.generic import File
from pydra.compose import workflow

from pydra_difusion.evaluation.metrics import OURS, RAW
from pydra_difusion.method.model import load_model
from pydra_difusion.method.registry import require_denoiser
from pydra_difusion.scan.formats import open_image
from pydra_difusion.scan.source import ScanFiles
from pydra_difusion.scan.tables import beside
from pydra_difusion.settings import EvaluationSettings, Runtime, Settings
from pydra_difusion.support.errors import UnavailableError, refusal
from pydra_difusion.support.version import CODE_VERSION
from pydra_difusion.tasks import measures
from pydra_difusion.tasks.arms import HideFold, RunPeer
from pydra_difusion.tasks.axes import RestateTable, require_bvec_file
from pydra_difusion.tasks.inputs import Content, Series
from pydra_difusion.tasks.parts import TakeMagnitude
from pydra_difusion.tasks.ports import DENOISED, SIGMA, wired
from pydra_difusion.tasks.reporting import QUALITY, SUMMARY, Preview, Summarise, file_name
from pydra_difusion.workflows.denoise import Denoise
from pydra_difusion.workflows.parts import add_real_views

_READY_MADE = "file"
_ARM_OUTPUTS = ["planes", "snr", "model_fit", "tensor", "bundle", "errors", "maps", "tractograms"]


def arm_names(compare: list[str], denoised: list[str]) -> list[str]:
    """Every arm's name, in order, once it is known that no two would share their files."""
    names = [RAW, OURS, *compare, *denoised]
    for place, name in enumerate(names):
        if file_name(name) in map(file_name, names[:place]):
            raise refusal(f"arm {name!r}", "is named like another arm", "Give it a name of its own")
    return names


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
    """
    files: dict[str, object] = {"dwi": dwi, "bval": bval, "bvec": bvec}
    scan = files | {"b0_threshold": settings.b0_threshold}
    image, blind = {RAW: dwi, OURS: ours, _READY_MADE: image}.get(method), None
    if method not in (RAW, _READY_MADE):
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
    run = {"ours": ours, "sidecar": sidecar, "sigma": sigma, "metadata": metadata}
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


def _evaluate(
    dwi: Series,
    bval: Content | None = None,
    bvec: Content | None = None,
    mask: Content | None = None,
    model: Content | None = None,
    compare: list[str] | None = None,
    others: dict[str, Content] | None = None,
    reference: Content | None = None,
    region_masks: dict[str, Content] | None = None,
    region_voxels: dict[str, list[int]] | None = None,
    title: str = "",
    settings: Settings = Settings(),
    evaluation: EvaluationSettings = EvaluationSettings(),
    runtime: Runtime = Runtime(),
    code_version: str = CODE_VERSION,
    phase: Series | None = None,
    imaginary: Content | None = None,
    metadata: Content | None = None,
    noise_in: Content | None = None,
) -> tuple[File, File, File, list[File], list[File], list[File], File, File, File, File, File]:
    """Score the raw scan, our result, the denoisers in `compare` and the files in `others`.

    Parameters
    ----------
    others : dict of files
        Other tools' results, by name.
    region_masks : dict of files
        Regions given as masks, by name.
    region_voxels : dict of lists
        Regions given as one voxel's i, j, k, by name.
    """
    compare, others = compare or [], others or {}
    names = arm_names(compare, list(others))
    for name in compare:
        require_denoiser("compare", name, here=False)
    files = ScanFiles(dwi, bval, bvec, mask, phase, imaginary, metadata)
    denoise = Denoise(
        **files._asdict(), noise_in=noise_in, model=model, settings=settings, runtime=runtime
    )
    ours = workflow.add(denoise, name="denoise")
    real = add_real_views(files, ours.denoised, settings.b0_threshold)
    scan = {"dwi": real.raw, "bval": bval, "bvec": bvec}
    if evaluation.bvec_axes == "image":  # denoising is the same for a mirrored table
        require_bvec_file(dwi, bval, bvec)
        table = workflow.add(RestateTable(**scan, b0_threshold=settings.b0_threshold))
        scan |= {"bval": table.fsl_bval, "bvec": table.fsl_bvec}
    elif real.joined is not None:  # a NIfTI copy, with a table of its own beside it
        scan |= {"bval": None, "bvec": None}
    masks = ({"brain": mask} if mask else {}) | (region_masks or {})
    find = measures.FindRegions(
        **scan,
        masks=masks,
        voxels=region_voxels,
        b0_threshold=settings.b0_threshold,
        runtime=runtime,
    )
    regions = workflow.add(find, name="regions")

    if model:  # it cannot take a scan with a fold missing, so the folds train as it was trained
        trained = load_model(model).settings.sampled_as(settings)
        settings = attrs.evolve(trained, b0_threshold=settings.b0_threshold)
    fields = metadata or (sidecar if (sidecar := beside(dwi, ".json")).is_file() else None)
    arm = ScoreArm(
        **scan,
        regions=regions.regions,
        mask=mask,
        ours=real.denoised,
        sidecar=ours.sidecar,
        sigma=ours.sigma,
        arms=len(names),
        joined=real.joined,
        metadata=fields,
        noise_in=noise_in,
        reference=reference,
        settings=settings,
        evaluation=evaluation,
        runtime=runtime,
    )
    methods = [RAW, OURS, *compare, *[_READY_MADE] * len(others)]
    images = [*[None] * (2 + len(compare)), *others.values()]
    arms = workflow.add(
        arm.split(("method", "image"), method=methods, image=images).combine("method"), name="arms"
    )
    summary = Summarise(
        **scan,
        names=names,
        **{f"arm_{name}": getattr(arms, name) for name in _ARM_OUTPUTS},
        regions=regions.regions,
        sidecar=ours.sidecar,
        sigma=ours.sigma,
        metadata=fields,
        title=title or Path(dwi).name,
        b0_threshold=settings.b0_threshold,
        evaluation=evaluation,
    )
    out = workflow.add(summary, name="summarise")
    return (
        out.metrics,
        out.table,
        out.report,
        out.maps,
        out.tractograms,
        regions.images,
        ours.denoised,
        ours.sidecar,
        ours.sigma,
        out.quality,
        out.faults,
    )


def _has_folds(subject: measures.Subject, evaluation: EvaluationSettings) -> bool:
    from pydra_difusion.evaluation.model_fit import make_folds

    try:
        return bool(make_folds(subject.acquisition, evaluation))
    except UnavailableError:
        return False


DenoiseArm = wired(_denoise_arm, "DenoiseArm", denoised=DENOISED["denoised"])
ScoreArm = wired(_score_arm, "ScoreArm", **dict.fromkeys(_ARM_OUTPUTS, "For Summarise."))
Evaluate = wired(
    _evaluate,
    "Evaluate",
    **SUMMARY,
    regions="Each region as a mask.",
    **DENOISED,
    **SIGMA,
    **QUALITY,
)
