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
from pydra_difusion.tasks.arms import READY_MADE, MeasureArm, RunPeer
from pydra_difusion.tasks.denoising import Sample, Train
from pydra_difusion.tasks.inputs import Content, Series
from pydra_difusion.tasks.measures import TrackBundle
from pydra_difusion.tasks.ports import DENOISED, SCAN_FILES, define_workflow
from pydra_difusion.tasks.probes import AlignedScan, Probes
from pydra_difusion.tasks.reporting import ARM_OUTPUTS
from pydra_difusion.workflows.denoise import Denoise


def _denoise_arm(
    dwi: Series,
    method: str,
    settings: Settings,
    runtime: Runtime = Runtime(),
    noise: Content | None = None,
    noise_in: Content | None = None,
    model: Content | None = None,
    is_fold: bool = False,
    focus: Content | None = None,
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
    is_fold : bool
        Whether dwi lacks a fold of its directions, which the denoiser must never have seen.
    label : str
        This run's name in progress messages.
    """
    if is_fold and settings.init_file:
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
    peer = RunPeer(
        dwi=dwi,
        bval=files["bval"],
        bvec=files["bvec"],
        method=method,
        b0_threshold=settings.b0_threshold,
        runtime=runtime,
        focus=focus,
    )
    return workflow.add(peer).denoised, None


def _score_arm(
    dwi: Series,
    method: str,
    image: Content | None,
    scan: AlignedScan,
    probes: Probes,
    regions: Content,
    denoised: Content,
    our_model: Content,
    sidecar: Content,
    sigma: Content,
    reference: Content | None,
    labels: Content | None,
    label_names: Content | None,
    model: Content | None,
    noise_in: Content | None,
    settings: Settings,
    evaluation: EvaluationSettings,
    runtime: Runtime,
    **files: Any,
) -> tuple[File, File, File, list[File], list[File]]:
    """Run one arm's denoiser on the scan, its probes and its repeat, and take every measure.

    Parameters
    ----------
    method : str
        "raw", "difusion", a control, "file" for a given image, or a denoiser's name.
    image : file, optional
        That given image.
    our_model : file
        The model that made denoised.
    model : file, optional
        The user's own model, which then denoises the repeat too.
    """
    options = {"method": method, "settings": settings, "runtime": runtime}
    masked = options | {"mask": files["mask"], "noise_in": noise_in}
    repeat = probes.repeat
    blind = planted = pair = again = our_pair = None
    if method in (RAW, *CONTROLS):  # MeasureArm applies a control
        image = scan.stored
        planted = probes.lesions and probes.lesions.dwi
        pair = probes.pair and probes.pair.dwi
        again = repeat and repeat.stored
        if method == BLUR:
            our_pair = _add_pair(probes, masked | {"method": OURS, "model": our_model})
    elif method != READY_MADE:
        image = denoised
        trained = our_model
        if method != OURS:
            # The user's own files, where they serve, share the cache of a plain run.
            given = {"dwi": scan.stored} if files["phase"] or files["imaginary"] else files
            first = workflow.add(DenoiseArm(**masked | {"dwi": dwi} | given))
            image = first.denoised
            trained = first.trained_model
        if folds := probes.folds:
            each = DenoiseArm(**masked, is_fold=True, focus=probes.fold_focus).split(
                ("dwi", "noise", "label"),
                dwi=[fold.dwi for fold in folds],
                noise=[fold.noise for fold in folds],
                label=[f"fold {index + 1} of {len(folds)}" for index in range(len(folds))],
            )
            blind = workflow.add(each.combine("dwi"), name="blind").denoised
        masked["model"] = trained
        if probes.lesions:
            run = DenoiseArm(
                **masked,
                dwi=probes.lesions.dwi,
                noise=scan.noise,
                focus=probes.focus,
                label="with lesions",
            )
            planted = workflow.add(run, name="planted").denoised
        pair = _add_pair(probes, masked)
        if repeat:
            options["model"] = model if method == OURS else None
            run = DenoiseArm(**options, dwi=repeat.stored, noise=repeat.noise, label="repeat")
            again = workflow.add(run, name="repeat").denoised

    subject = {
        "dwi": scan.aligned,
        "regions": regions,
        "b0_threshold": settings.b0_threshold,
        "evaluation": evaluation,
        "runtime": runtime,
    }
    measured = workflow.add(
        MeasureArm(
            **subject,
            sidecar=sidecar,
            sigma=sigma,
            reference=reference,
            labels=labels,
            label_names=label_names,
            method=method,
            scan=scan,
            probes=probes,
            image=image,
            blind=blind,
            planted=planted,
            pair=pair,
            again=again,
            our_pair=our_pair,
        )
    )
    tracked = workflow.add(TrackBundle(**subject, image=measured.aligned))
    return measured.series, measured.figures, tracked.figures, measured.maps, tracked.tractograms


def without_failed_arms(task: Any, submission: Submission) -> Task | None:
    """If an evaluation failed only in arms of comparison, warn, and return it without them."""
    arms = {cast(Any, each).method for each in submission.failed if isinstance(each, ScoreArm)}
    error = submission.error
    if not (error and arms and arms <= set(task.compare or ())):
        return None
    names = ", ".join(sorted(arms))
    reason = explain(error)
    note = f"is evaluated without {names}, which failed: {reason}"
    warn(task.title, [f"{note} The other results can be used."])
    compare = [name for name in task.compare if name not in arms]
    failed = (task.failed or {}) | dict.fromkeys(sorted(arms), reason)
    return attrs.evolve(task, compare=compare, failed=failed)


def _add_pair(probes: Probes, options: Json) -> list[File] | None:
    """Add the runs of a denoiser on both scans of the noise pair, if there is one."""
    if not (pair := probes.pair):
        return None
    run = DenoiseArm(
        **options | {"noise_in": None},
        noise=pair.noise,
        focus=probes.focus,
        label="with more noise",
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
