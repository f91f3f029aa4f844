"""Denoising a scan, and scoring it beside the raw scan and other denoisers."""

from pathlib import Path

import attrs
from fileformats.generic import File
from pydra.compose import workflow

from pydra_difusion.evaluation.metrics import CONTROLS, OURS, RAW
from pydra_difusion.method.model import load_model
from pydra_difusion.method.registry import require_denoiser
from pydra_difusion.scan.source import ScanFiles
from pydra_difusion.scan.tables import beside
from pydra_difusion.settings import EvaluationSettings, Runtime, Settings
from pydra_difusion.support.errors import refusal
from pydra_difusion.support.files import Json
from pydra_difusion.support.version import CODE_VERSION
from pydra_difusion.tasks import measures
from pydra_difusion.tasks.alignment import AlignScan, CopyRepeat
from pydra_difusion.tasks.axes import RestateTable, require_bvec_file
from pydra_difusion.tasks.denoising import EstimateNoise
from pydra_difusion.tasks.errors import MapUncertainty
from pydra_difusion.tasks.inputs import Content, Series
from pydra_difusion.tasks.ports import DENOISED, ERROR, SIGMA, wired
from pydra_difusion.tasks.probes import AddNoise, PlantLesions
from pydra_difusion.tasks.reporting import QUALITY, SUMMARY, Summarise, file_name
from pydra_difusion.workflows.arms import ARM_OUTPUTS, READY_MADE, ScoreArm
from pydra_difusion.workflows.denoise import Denoise
from pydra_difusion.workflows.parts import add_real_views

_MAP_DRAWS = 20


def arm_names(compare: list[str], denoised: list[str]) -> list[str]:
    """Every arm's name, in order, once it is known that no two would share their files."""
    names = [RAW, OURS, *compare, *denoised, *CONTROLS]
    for place, name in enumerate(names):
        if file_name(name) in map(file_name, names[:place]):
            raise refusal(f"arm {name!r}", "is named like another arm", "Give it a name of its own")
    return names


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
    with_error: bool = False,
    draws: int = 0,
    repeat: Series | None = None,
    labels: Content | None = None,
    label_names: Content | None = None,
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
    repeat : file, optional
        A second acquisition of the same head, with the same protocol.
    labels : file, optional
        Regions in which to give each measure, as an image of whole numbers on the grid of dwi.
    label_names : file, optional
        A table of their numbers and names.
    """
    compare, others = compare or [], others or {}
    names = arm_names(compare, list(others))
    for name in compare:
        require_denoiser("compare", name, here=False)
    files = ScanFiles(dwi, bval, bvec, mask, phase, imaginary, metadata)
    denoise = Denoise(
        **files._asdict(),
        noise_in=noise_in,
        model=model,
        settings=settings,
        runtime=runtime,
        with_error=with_error,
        draws=draws,
    )
    ours = workflow.add(denoise, name="denoise")
    real = add_real_views(files, ours.denoised, settings.b0_threshold)
    scan, restated = {"dwi": real.raw, "bval": bval, "bvec": bvec}, {}
    if evaluation.bvec_axes == "image":  # for the measures alone: denoising is the same either way
        require_bvec_file(dwi, bval, bvec)
        table = workflow.add(RestateTable(**scan, b0_threshold=settings.b0_threshold))
        restated = {"bval": table.fsl_bval, "bvec": table.fsl_bvec}
    if real.joined is not None:  # a NIfTI copy, with a table of its own beside it
        scan |= {"bval": None, "bvec": None}
    fields = metadata or (sidecar if (sidecar := beside(dwi, ".json")).is_file() else None)
    common = {"b0_threshold": settings.b0_threshold, "runtime": runtime}
    stored = scan | common | {"metadata": fields}
    stored["dwi"] = real.raw if real.joined is None else real.joined
    still = workflow.add(AlignScan(**stored | restated, noise=ours.noise_estimate), name="align")
    masks = ({"brain": mask} if mask else {}) | (region_masks or {})
    find = measures.FindRegions(
        dwi=still.aligned, alignment=still.alignment, masks=masks, voxels=region_voxels, **common
    )
    regions = workflow.add(find, name="regions")

    stored |= {"alignment": still.alignment, "evaluation": evaluation}
    plant = workflow.add(PlantLesions(**stored, aligned=still.aligned, regions=regions.regions))
    noise = workflow.add(AddNoise(**stored, noise=ours.noise_estimate))
    second: Json = {"repeat_alignment": None}
    if repeat:
        copy = CopyRepeat(**scan, repeat=repeat, b0_threshold=settings.b0_threshold)
        given = common | {"dwi": workflow.add(copy).copied, "metadata": fields}
        estimate = workflow.add(EstimateNoise(**given, coils=settings.coils)).noise
        align = workflow.add(
            AlignScan(
                **given, **restated, noise=estimate, onto=still.aligned, regions=regions.regions
            ),
            name="register",
        )
        second = {"repeat": given["dwi"], "aligned_repeat": align.aligned}
        second["repeat_alignment"] = align.alignment

    error = our_maps = None
    trained = load_model(model).settings if model else settings
    if (map_draws := _map_draws(evaluation, trained)) and trained.entry.has_error_bars:
        run = {"noise": ours.noise_estimate, "model": ours.trained_model, "denoised": ours.denoised}
        uncertainty = MapUncertainty(
            **files._asdict(),
            **run,
            regions=regions.regions,
            draws=map_draws,
            aligned=still.aligned,
            alignment=still.alignment,
            settings=settings,
            runtime=runtime,
        )
        mapped = workflow.add(uncertainty, name="uncertainty")
        error, our_maps = mapped.error, mapped.maps

    if model:  # it cannot take a scan with a fold missing, so the folds train as it was trained
        settings = attrs.evolve(trained.sampled_as(settings), b0_threshold=settings.b0_threshold)
    arm = ScoreArm(
        **scan,
        **second,
        **{f"fsl_{port}": file for port, file in restated.items()},
        aligned=still.aligned,
        alignment=still.alignment,
        planted=plant.planted,
        lesions=plant.lesions,
        noisier=noise.noisier,
        added=noise.added,
        noise=ours.noise_estimate,
        noisier_noise=noise.estimate,
        labels=labels,
        label_names=label_names,
        model=model,
        our_model=ours.trained_model,
        regions=regions.regions,
        mask=mask,
        ours=real.denoised,
        sidecar=ours.sidecar,
        sigma=ours.sigma,
        arms=len(names),
        error=error,
        joined=real.joined,
        metadata=fields,
        noise_in=noise_in,
        reference=reference,
        settings=settings,
        evaluation=evaluation,
        runtime=runtime,
    )
    methods = [RAW, OURS, *compare, *[READY_MADE] * len(others), *CONTROLS]
    images = [*[None] * (2 + len(compare)), *others.values(), *[None] * len(CONTROLS)]
    arms = workflow.add(
        arm.split(("method", "image"), method=methods, image=images).combine("method"), name="arms"
    )
    summary = Summarise(
        **scan | restated,
        names=names,
        our_maps=our_maps,
        aligned=still.aligned,
        alignment=still.alignment,
        repeat_alignment=second["repeat_alignment"],
        runtime=runtime,
        **{f"arm_{name}": getattr(arms, name) for name in ARM_OUTPUTS},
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
        ours.error,
        ours.drawn,
    )


def _map_draws(evaluation: EvaluationSettings, settings: Settings) -> int:
    """The maps of uncertainty cost more than all the rest, so `fast` has them only if asked."""
    if evaluation.draws is None:
        return 0 if settings.preset == "fast" else _MAP_DRAWS
    return evaluation.draws


Evaluate = wired(
    _evaluate,
    "Evaluate",
    **SUMMARY,
    regions="Each region as a mask.",
    **DENOISED,
    **SIGMA,
    **QUALITY,
    **ERROR,
)
