"""One arm of an evaluation: running its denoiser, and taking its measures."""

from typing import Any, cast

import attrs
from fileformats.generic import File
from pydra.compose import workflow
from pydra.compose.base import Task

from pydra_difusion.evaluation.metrics import BLUR, CONTROLS, OURS, RAW
from pydra_difusion.execution.workers import Submission
from pydra_difusion.scan.formats import open_image
from pydra_difusion.settings import EvaluationSettings, Runtime, Settings
from pydra_difusion.support.alerts import warn
from pydra_difusion.support.errors import explain
from pydra_difusion.support.files import Json
from pydra_difusion.tasks import measures
from pydra_difusion.tasks.alignment import AlignedScan
from pydra_difusion.tasks.arms import READY_MADE, Arm, PrepareArm, RunPeer
from pydra_difusion.tasks.denoising import Sample, Train
from pydra_difusion.tasks.detail import MeasureDetail
from pydra_difusion.tasks.inputs import Content, Series
from pydra_difusion.tasks.ports import DENOISED, SCAN_FILES, define_workflow
from pydra_difusion.tasks.probes import NoisePair, Probes
from pydra_difusion.tasks.regional import MeasureRegions
from pydra_difusion.tasks.reporting import ARM_OUTPUTS
from pydra_difusion.workflows.denoise import Denoise


def _denoise_arm(
    dwi: Series,
    method: str,
    regions: Content,
    settings: Settings,
    evaluation: EvaluationSettings = EvaluationSettings(),
    runtime: Runtime = Runtime(),
    noise: Content | None = None,
    noise_in: Content | None = None,
    model: Content | None = None,
    fold: int | None = None,
    focus: str = "",
    label: str = "",
    **files: Any,
) -> tuple[File, File | None]:
    """Run one arm's denoiser.

    Parameters
    ----------
    method : str
        A denoiser's name, or "difusion" for the one that settings name.
    noise : file, optional
        The estimate of the noise and the motion of dwi, if it is known.
    fold : int, optional
        The index of the fold of directions that dwi lacks.
    focus : str
        The only region that a classical denoiser need denoise, as for RunPeer.
    label : str
        This run's name in progress messages.
    """
    if fold is not None:
        label = f"fold {fold + 1} of {evaluation.folds}"
        if settings.init_file:  # that model may have seen the hidden volumes
            settings = attrs.evolve(settings, init="auto", steps=settings.steps or None)
    labels = [runtime.label, label] if method == OURS else [runtime.label, method, label]
    runtime = attrs.evolve(runtime, label=", ".join(filter(None, labels)) or None)
    if method != OURS:
        settings = settings.with_method(method)
    inputs = files | {"dwi": dwi, "runtime": runtime}
    is_complex = open_image(dwi).is_complex
    if noise and not settings.entry.shardable:
        if model is None and settings.entry.reusable and not is_complex:
            training = Train(**inputs, noise=noise, settings=settings.for_training())
            model = workflow.add(training).model
        if model is not None:
            run = workflow.add(Sample(**inputs, noise=noise, model=model, settings=settings))
            return run.denoised, model
    if settings.entry.reusable or method == OURS or is_complex:
        denoise = Denoise(**inputs, model=model, noise_in=noise_in, settings=settings)
        run = workflow.add(denoise, name="denoise")
        return run.denoised, run.trained_model
    where = {"regions": regions, "focus": focus, "evaluation": evaluation} if focus else {}
    peer = RunPeer(
        dwi=dwi,
        bval=files["bval"],
        bvec=files["bvec"],
        method=method,
        b0_threshold=settings.b0_threshold,
        runtime=runtime,
        **where,
    )
    return workflow.add(peer).denoised, None


def _score_arm(
    dwi: Series,
    method: str,
    image: Content | None,
    scan: AlignedScan,
    probes: Probes,
    repeat: AlignedScan | None,
    regions: Content,
    denoised: Content,
    our_model: Content,
    sidecar: Content,
    sigma: Content,
    model: Content | None,
    noise_in: Content | None,
    reference: Content | None,
    labels: Content | None,
    label_names: Content | None,
    settings: Settings,
    evaluation: EvaluationSettings,
    runtime: Runtime,
    **files: Any,
) -> tuple[Arm, File, File, File, File, File, File, File, File, list[File], list[File]]:
    """Run one arm's denoiser on the scan, its probes and its repeat, and take every measure.

    Parameters
    ----------
    method : str
        "raw", "difusion", a control, "file" for a given image, or a denoiser's name.
    image : file, optional
        That given image.
    repeat : AlignedScan, optional
        From PrepareRepeat.
    our_model : file
        The model that made denoised.
    model : file, optional
        The user's own model, which then denoises the repeat too.
    """
    # Interpolation draws on a voxel's neighbours, so those of a moving head must be denoised too.
    focus = "brain" if scan.alignment else "white_matter"
    common = {"method": method, "regions": regions, "runtime": runtime}
    options = common | {"settings": settings, "evaluation": evaluation}
    masked = options | {"mask": files["mask"], "noise_in": noise_in}
    blind = planted = pair = again = our_pair = None
    if method in (RAW, *CONTROLS):  # `Arm.read` applies a control
        image = scan.stored
        planted = probes.lesions and probes.lesions.dwi
        pair = probes.pair and probes.pair.dwi
        again = repeat and repeat.stored
        if method == BLUR and probes.pair:
            our_pair = _add_pair(probes.pair, focus, masked | {"method": OURS, "model": our_model})
    elif method != READY_MADE:
        image = denoised
        trained = our_model
        if method != OURS:
            # The user's own files, where they serve, share the cache of a plain run.
            given = {"dwi": scan.stored} if files["phase"] or files["imaginary"] else files
            first = workflow.add(DenoiseArm(**masked | {"dwi": dwi} | given))
            image = first.denoised
            trained = first.trained_model
        if probes.folds:
            each = DenoiseArm(**masked, focus="brain" if scan.alignment else "scored").split(
                ("fold", "dwi", "noise"),
                fold=list(range(len(probes.folds))),
                dwi=[fold.dwi for fold in probes.folds],
                noise=[fold.noise for fold in probes.folds],
            )
            blind = workflow.add(each.combine("fold"), name="blind").denoised
        masked["model"] = trained
        if probes.lesions:
            run = DenoiseArm(
                **masked,
                dwi=probes.lesions.dwi,
                noise=scan.noise,
                focus=focus,
                label="with lesions",
            )
            planted = workflow.add(run, name="planted").denoised
        if probes.pair:
            pair = _add_pair(probes.pair, focus, masked)
        if repeat:
            options["model"] = model if method == OURS else None
            run = DenoiseArm(**options, dwi=repeat.stored, noise=repeat.noise, label="repeat")
            again = workflow.add(run, name="repeat").denoised

    scored = {"dwi": scan.aligned, "regions": regions, "runtime": runtime}
    scored["b0_threshold"] = settings.b0_threshold
    shared = scored | {"scan": scan, "probes": probes}
    prepared = workflow.add(
        PrepareArm(**shared, image=image, method=method, blind=blind, our_pair=our_pair)
    )
    if reference and scan.alignment:
        align = PrepareArm(**shared, image=reference, method=READY_MADE)
        reference = workflow.add(align, name="reference").aligned
    scored["image"] = scan.aligned if method == RAW else prepared.aligned
    snr = workflow.add(measures.MeasureSnr(**scored))
    fit = workflow.add(
        measures.MeasureModelFit(
            **scored,
            blind=prepared.aligned_blind,
            independent=method in (RAW, BLUR),
            evaluation=evaluation,
        )
    )
    tensor = workflow.add(measures.MapTensor(**scored))
    bundle = workflow.add(measures.TrackBundle(**scored, evaluation=evaluation))
    errors = workflow.add(measures.CompareReference(**scored, reference=reference))
    scored |= {"arm": prepared.arm, "sidecar": sidecar, "sigma": sigma}
    regional = workflow.add(
        MeasureRegions(
            **scored,
            maps=tensor.maps,
            labels=labels,
            label_names=label_names,
            repeat=repeat,
            again=again,
        )
    )
    detail = workflow.add(
        MeasureDetail(**shared | scored, planted=planted, pair=pair, evaluation=evaluation)
    )
    figures = [node.figures for node in (snr, fit, tensor, bundle, errors, regional, detail)]
    return prepared.arm, prepared.series, *figures, tensor.maps, bundle.tractograms


def without_failed_arms(task: Any, submission: Submission) -> Task | None:
    """If an evaluation failed only in arms of comparison, warn, and return it without them."""
    arms = {cast(Any, each).method for each in submission.failed if isinstance(each, ScoreArm)}
    error = submission.error
    if not (error and arms and arms <= set(task.compare or ())):
        return None
    names = ", ".join(sorted(arms))
    note = f"is evaluated without {names}, which failed: {explain(error)}"
    warn(task.title, [f"{note} The other results can be used."])
    return attrs.evolve(task, compare=[name for name in task.compare if name not in arms])


def _add_pair(pair: NoisePair, focus: str, options: Json) -> list[File]:
    """Add the runs of a denoiser on both scans of the noise pair."""
    run = DenoiseArm(
        **options | {"noise_in": None}, noise=pair.noise, focus=focus, label="with more noise"
    )
    return workflow.add(run.split(dwi=pair.dwi).combine("dwi"), name="pair").denoised


DenoiseArm = define_workflow(
    _denoise_arm,
    "DenoiseArm",
    SCAN_FILES,
    denoised=DENOISED["denoised"],
    trained_model="Its model, if it has one.",
)
ScoreArm = define_workflow(
    _score_arm, "ScoreArm", SCAN_FILES, **dict.fromkeys(ARM_OUTPUTS, "For Summarise.")
)
