"""Denoising a scan, and scoring it beside the raw scan and other denoisers."""

from pathlib import Path
from typing import Any

import attrs
from fileformats.generic import File
from pydra.compose import workflow

from pydra_difusion.errors import UnavailableError, refusal
from pydra_difusion.evaluation.metrics import OURS, RAW
from pydra_difusion.evaluation.peers import PEERS
from pydra_difusion.method.model import load_model
from pydra_difusion.settings import EvaluationSettings, Runtime, Settings
from pydra_difusion.tasks import measures
from pydra_difusion.tasks.arms import HideFold, RunPeer
from pydra_difusion.tasks.inputs import Content, Series
from pydra_difusion.tasks.reporting import Preview, Summarise, file_name
from pydra_difusion.version import CODE_VERSION
from pydra_difusion.workflows.denoise import Denoise

_READY_MADE = "file"
_ARM_OUTPUTS = ["planes", "snr", "model_fit", "tensor", "bundle", "errors", "maps", "tractograms"]


def arm_names(compare: list[str], denoised: list[str]) -> list[str]:
    """Every arm's name, in order, once it is known that no two would share their files."""
    names = [RAW, OURS, *compare, *denoised]
    for place, name in enumerate(names):
        if file_name(name) in map(file_name, names[:place]):
            raise refusal(f"arm {name!r}", "is named like another arm", "Give it a name of its own")
    return names


def _score_arm(
    dwi: Series,
    method: str,
    regions: Content,
    image: Content | None = None,
    bval: Content | None = None,
    bvec: Content | None = None,
    mask: Content | None = None,
    model: Content | None = None,
    reference: Content | None = None,
    settings: Settings = Settings(),
    evaluation: EvaluationSettings = EvaluationSettings(),
    runtime: Runtime = Runtime(),
    code_version: str = CODE_VERSION,
) -> tuple[File, File, File, File, File, File, list[File], list[File]]:
    """Take every measure of one arm, running its denoiser first if its `image` is not given."""
    scan = {"dwi": dwi, "bval": bval, "bvec": bvec, "b0_threshold": settings.b0_threshold}
    if method in PEERS:
        image = workflow.add(RunPeer(**scan, method=method, runtime=runtime), name="peer").denoised
    elif method == OURS:
        ours = Denoise(
            dwi=dwi,
            bval=bval,
            bvec=bvec,
            mask=mask,
            model=model,
            settings=settings,
            runtime=runtime,
        )
        image = workflow.add(ours, name="denoise").denoised
        if model:  # it cannot take a scan with a fold missing, so the folds train as it was trained
            trained = load_model(model).settings.sampled_as(settings)
            settings = attrs.evolve(trained, b0_threshold=settings.b0_threshold)
    blind = None
    if method not in (RAW, _READY_MADE) and _has_folds(scan, evaluation):
        hide = HideFold(**scan, evaluation=evaluation).split(fold=list(range(evaluation.folds)))
        fold = workflow.add(hide, name="hide")
        shown = {
            "dwi": fold.shown,
            "bval": fold.shown_bval,
            "bvec": fold.shown_bvec,
            "runtime": runtime,
        }
        if method == OURS:
            again = Denoise(**shown, mask=mask, settings=settings)
        else:
            again = RunPeer(
                **shown,
                method=method,
                regions=regions,
                evaluation=evaluation,
                b0_threshold=settings.b0_threshold,
            )
        blind = workflow.add(again.combine("hide.fold"), name="blind").denoised

    scored: dict[str, Any] = scan | {"image": dwi if method == RAW else image}
    planes = workflow.add(Preview(**scored)).planes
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
) -> tuple[File, File, File, list[File], list[File], list[File], File, File, File]:
    """Score the raw scan, our result, the peers in `compare` and the files in `others`."""
    compare, others = compare or [], others or {}
    names = arm_names(compare, list(others))
    scan = {"dwi": dwi, "bval": bval, "bvec": bvec}
    ours = workflow.add(
        Denoise(**scan, mask=mask, model=model, settings=settings, runtime=runtime), name="denoise"
    )
    masks = ({"brain": mask} if mask else {}) | (region_masks or {})
    find = measures.FindRegions(
        **scan,
        masks=masks,
        voxels=region_voxels,
        b0_threshold=settings.b0_threshold,
        runtime=runtime,
    )
    regions = workflow.add(find, name="regions")

    arm = ScoreArm(
        **scan,
        regions=regions.regions,
        mask=mask,
        model=model,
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
    )


def _has_folds(scan: dict[str, Any], evaluation: EvaluationSettings) -> bool:
    from pydra_difusion.evaluation.model_fit import make_folds

    try:
        return bool(make_folds(measures.Subject(**scan).acquisition, evaluation))
    except UnavailableError:
        return False


ScoreArm = workflow.define(_score_arm, outputs=_ARM_OUTPUTS, name="ScoreArm")
Evaluate = workflow.define(
    _evaluate,
    outputs=[
        "metrics",
        "table",
        "report",
        "maps",
        "tractograms",
        "regions",
        "denoised",
        "sidecar",
        "sigma",
    ],
    name="Evaluate",
)
