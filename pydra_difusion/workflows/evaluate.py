"""Denoising a scan, and scoring it beside the raw scan and other denoisers."""

from pathlib import Path
from typing import Any

import attrs
from fileformats.generic import File
from pydra.compose import workflow

from pydra_difusion.evaluation.metrics import CONTROLS, OURS, RAW
from pydra_difusion.method.model import load_model
from pydra_difusion.method.registry import require_denoiser
from pydra_difusion.settings import EvaluationSettings, Runtime, Settings
from pydra_difusion.support.errors import InputError
from pydra_difusion.tasks.arms import READY_MADE
from pydra_difusion.tasks.axes import require_bvec_file
from pydra_difusion.tasks.errors import MapUncertainty
from pydra_difusion.tasks.inputs import Content, Series
from pydra_difusion.tasks.ports import DENOISED, ERROR, SCAN_FILES, SIGMA, define_workflow
from pydra_difusion.tasks.probes import PrepareEvaluation
from pydra_difusion.tasks.reporting import ARM_OUTPUTS, QUALITY, SUMMARY, Summarise, file_name
from pydra_difusion.workflows.arms import ScoreArm
from pydra_difusion.workflows.denoise import Denoise

_MAP_DRAWS = 20


def arm_names(compare: list[str], denoised: list[str]) -> list[str]:
    """List every arm's name in order, and refuse two that would share their files."""
    names = [RAW, OURS, *compare, *denoised, *CONTROLS]
    for index, name in enumerate(names):
        if file_name(name) in map(file_name, names[:index]):
            raise InputError(
                f"arm {name!r}", "is named like another arm", "Give it a name of its own"
            )
    return names


def _evaluate(
    dwi: Series,
    model: Content | None = None,
    compare: list[str] | None = None,
    others: dict[str, Content] | None = None,
    reference: Content | None = None,
    repeat: Series | None = None,
    region_masks: dict[str, Content] | None = None,
    region_voxels: dict[str, list[int]] | None = None,
    labels: Content | None = None,
    label_names: Content | None = None,
    noise_in: Content | None = None,
    with_error: bool = False,
    draws: int = 0,
    title: str = "",
    settings: Settings = Settings(),
    evaluation: EvaluationSettings = EvaluationSettings(),
    runtime: Runtime = Runtime(),
    failed: dict[str, str] | None = None,
    **files: Any,
) -> tuple[
    File,
    File,
    File,
    list[File],
    list[File],
    list[File],
    File,
    File,
    File,
    File,
    File,
    File | None,
    list[File],
]:
    """Score the raw scan, our result, the denoisers in `compare`, `others`, and two controls.

    Parameters
    ----------
    others : dict of files
        Other tools' results, by name.
    region_masks : dict of files
        Regions given as masks, by name.
    region_voxels : dict of lists
        Regions given as one voxel's i, j, k, by name.
    """
    compare = compare or []
    others = others or {}
    names = arm_names(compare, list(others))
    for name in compare:
        require_denoiser("compare", name, here=False)
    if evaluation.bvec_axes == "image":
        require_bvec_file(dwi, files["bval"], files["bvec"])
    inputs = files | {"dwi": dwi, "runtime": runtime}
    ours = workflow.add(
        Denoise(
            **inputs,
            noise_in=noise_in,
            model=model,
            settings=settings,
            with_error=with_error,
            draws=draws,
        )
    )
    brain = {"brain": files["mask"]} if files["mask"] else {}
    prepared = workflow.add(
        PrepareEvaluation(
            **inputs | {"mask": None},
            noise=ours.noise_estimate,
            masks=brain | (region_masks or {}),
            voxels=region_voxels,
            repeat=repeat,
            coils=settings.coils,
            b0_threshold=settings.b0_threshold,
            evaluation=evaluation,
        )
    )
    aligned = {"scan": prepared.scan, "regions": prepared.regions}
    inputs |= aligned | {"denoised": ours.denoised}
    error = uncertainty = None
    trained = load_model(model).settings if model else settings
    if (map_draws := _map_draws(evaluation, trained)) and trained.entry.has_error_bars:
        mapped = workflow.add(
            MapUncertainty(**inputs, model=ours.trained_model, draws=map_draws, settings=settings)
        )
        error = mapped.error
        uncertainty = mapped.maps

    if model:  # it cannot take a scan with a fold missing, so the folds train as it was trained
        settings = attrs.evolve(trained.sampled_as(settings), b0_threshold=settings.b0_threshold)
    run = {
        "sidecar": ours.sidecar,
        "sigma": ours.sigma,
        "probes": prepared.probes,
        "evaluation": evaluation,
    }
    each = ScoreArm(
        **inputs,
        **run,
        our_model=ours.trained_model,
        model=model,
        noise_in=noise_in,
        reference=reference,
        labels=labels,
        label_names=label_names,
        settings=settings,
    ).split(
        ("method", "image"),
        method=[READY_MADE if name in others else name for name in names],
        image=[others.get(name) for name in names],
    )
    arms = workflow.add(each.combine("method"))
    summary = workflow.add(
        Summarise(
            dwi=prepared.magnitude,
            **aligned,
            **run,
            **{port: getattr(arms, port) for port in ARM_OUTPUTS},
            names=names,
            uncertainty=uncertainty,
            error=error,
            failed=failed or {},
            title=title or Path(dwi).name,
            b0_threshold=settings.b0_threshold,
            runtime=runtime,
        )
    )
    return (
        summary.metrics,
        summary.table,
        summary.report,
        summary.maps,
        summary.tractograms,
        prepared.images,
        ours.denoised,
        ours.sidecar,
        ours.sigma,
        summary.quality,
        summary.faults,
        ours.error,
        ours.drawn,
    )


def _map_draws(evaluation: EvaluationSettings, settings: Settings) -> int:
    """The maps of uncertainty cost more than all the rest, so `fast` has them only if asked."""
    if evaluation.draws is None:
        return 0 if settings.preset == "fast" else _MAP_DRAWS
    return evaluation.draws


Evaluate = define_workflow(
    _evaluate,
    "Evaluate",
    SCAN_FILES,
    **SUMMARY,
    regions="Each region as a mask.",
    **DENOISED,
    **SIGMA,
    **QUALITY,
    **ERROR,
)
