"""One arm of an evaluation: running its denoiser, and taking its measures."""

import attrs
from fileformats.generic import File
from pydra.compose import workflow
from pydra.compose.base import Task

from pydra_difusion.evaluation.metrics import BLUR, CONTROLS, OURS, RAW
from pydra_difusion.scan.formats import open_image
from pydra_difusion.settings import EvaluationSettings, Runtime, Settings
from pydra_difusion.support.errors import UnavailableError
from pydra_difusion.support.files import Json
from pydra_difusion.support.version import CODE_VERSION
from pydra_difusion.tasks import measures
from pydra_difusion.tasks.alignment import AlignSeries
from pydra_difusion.tasks.arms import HideFold, RunPeer
from pydra_difusion.tasks.denoising import Sample, Train
from pydra_difusion.tasks.inputs import Content, Series
from pydra_difusion.tasks.parts import TakeMagnitude
from pydra_difusion.tasks.ports import DENOISED, wired
from pydra_difusion.tasks.probes import MatchBlur, MeasureDetail, RunControl
from pydra_difusion.tasks.regional import MeasureRegions, MeasureRepeat
from pydra_difusion.tasks.reporting import Preview
from pydra_difusion.workflows.denoise import Denoise

READY_MADE = "file"
ARM_OUTPUTS = [
    *("planes", "snr", "model_fit", "tensor", "bundle", "errors", "detail", "regional", "repeat"),
    *("blur_width", "maps", "tractograms"),
]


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
    model: Content | None = None,
    focus: str = "",
    label: str = "",
    noise: Content | None = None,
) -> tuple[File, File | None]:
    """Run one arm's denoiser.

    Parameters
    ----------
    method : str
        The arm: a denoiser's name, or "difusion" for the one that settings name.
    fold : int, optional
        A fold of directions to hide from it.
    focus : str
        Where alone a classical denoiser's result need be right, as for RunPeer.
    label : str
        Names this run in progress.
    noise : file, optional
        The estimate of the noise and the motion of dwi, so that they need not be measured again.
    """
    scan, threshold = {"dwi": dwi, "bval": bval, "bvec": bvec}, settings.b0_threshold
    names = [label] if method == OURS else [method, label]
    if fold is not None:
        hide = HideFold(
            **scan, fold=fold, b0_threshold=threshold, evaluation=evaluation, noise=noise
        )
        hidden = workflow.add(hide, name="hide")
        scan = {"dwi": hidden.shown, "bval": hidden.shown_bval, "bvec": hidden.shown_bvec}
        noise = noise and hidden.shown_noise
        names.append(f"fold {fold + 1} of {evaluation.folds}")
        if settings.init_file:  # that model may have seen the hidden volumes
            settings = attrs.evolve(settings, init="auto", steps=settings.steps or None)
    runtime = attrs.evolve(runtime, label=", ".join(filter(None, [runtime.label, *names])) or None)
    settings = settings if method == OURS else settings.with_method(method)
    is_complex = open_image(dwi).is_complex
    given = {"mask": mask, "metadata": metadata, "settings": settings, "runtime": runtime}
    is_measured = noise is not None and not settings.entry.shardable
    if is_measured and model is None and settings.entry.reusable and not is_complex:
        training = Train(**scan, **given | {"settings": settings.for_training()}, noise=noise)
        model = workflow.add(training, name="train").model
    if is_measured and model is not None:
        run = workflow.add(Sample(**scan, **given, model=model, noise=noise), name="denoise")
    elif settings.entry.reusable or method == OURS or is_complex:
        run = workflow.add(Denoise(**scan, **given, model=model, noise_in=noise_in), name="denoise")
        model = run.trained_model
    else:
        where = {"regions": regions, "focus": focus, "evaluation": evaluation} if focus else {}
        denoise = RunPeer(**scan, **where, method=method, b0_threshold=threshold, runtime=runtime)
        run = workflow.add(denoise, name="denoise")
    if is_complex:
        return workflow.add(TakeMagnitude(image=run.denoised)).magnitude, model
    return run.denoised, model


def _score_arm(
    dwi: Series,
    method: str,
    aligned: Series,
    regions: Content,
    sidecar: Content,
    sigma: Content,
    arms: int,
    ours: Content,
    our_model: Content,
    image: Content | None = None,
    bval: Content | None = None,
    bvec: Content | None = None,
    fsl_bval: Content | None = None,
    fsl_bvec: Content | None = None,
    mask: Content | None = None,
    model: Content | None = None,
    reference: Content | None = None,
    settings: Settings = Settings(),
    evaluation: EvaluationSettings = EvaluationSettings(),
    runtime: Runtime = Runtime(),
    code_version: str = CODE_VERSION,
    joined: Series | None = None,
    metadata: Content | None = None,
    noise_in: Content | None = None,
    error: Content | None = None,
    alignment: Content | None = None,
    planted: Series | None = None,
    lesions: Content | None = None,
    noisier: list[Series] | None = None,
    added: Content | None = None,
    noise: Content | None = None,
    noisier_noise: Content | None = None,
    repeat: Series | None = None,
    aligned_repeat: Series | None = None,
    repeat_alignment: Content | None = None,
    labels: Content | None = None,
    label_names: Content | None = None,
) -> tuple[
    File,
    File,
    File,
    File,
    File,
    File,
    File,
    File,
    File | None,
    float | None,
    list[File],
    list[File],
]:
    """Take every measure of one arm, running its denoiser first if its series is not given.

    Parameters
    ----------
    method : str
        The arm: "raw", "difusion", a control, "file" for a given image, or a denoiser's name.
    aligned : file
        The raw scan, from AlignScan.
    arms : int
        How many arms share the report.
    fsl_bval : file, optional
        From RestateTable, for the pictures.
    fsl_bvec : file, optional
        From RestateTable, for the pictures.
    ours : file
        The series of the arm "difusion".
    our_model : file
        The model that made it.
    model : file, optional
        The user's own model, which then denoises the repeat too.
    joined : file, optional
        The complex scan of which dwi is the magnitude, for the denoisers that can use it.
    error : file, optional
        The expected RMS error of each value of ours.
    alignment : file, optional
        From AlignScan.
    planted : file, optional
        From PlantLesions.
    lesions : file, optional
        From PlantLesions.
    noisier : list of files, optional
        From AddNoise.
    added : file, optional
        From AddNoise.
    noisier_noise : file, optional
        The estimate of AddNoise.
    repeat : file, optional
        From CopyRepeat.
    aligned_repeat : file, optional
        The same, from AlignScan.
    repeat_alignment : file, optional
        What it was aligned by.
    labels : file, optional
        The user's regions, as an image of whole numbers.
    label_names : file, optional
        A table of their names.
    """
    common = {"b0_threshold": settings.b0_threshold, "runtime": runtime}
    options = {"regions": regions, "settings": settings, "evaluation": evaluation}
    options |= {"runtime": runtime, "metadata": metadata, "mask": mask, "noise_in": noise_in}
    scan = {"dwi": joined or dwi, "bval": bval, "bvec": bvec}
    arm = _Arm(method, options, our_model if method == OURS else None)
    # Aligning draws on a voxel's surroundings, so those of a moving head must be denoised too.
    of_probes = {"focus": "brain" if alignment else "white_matter"}
    of_noisier = of_probes | {"noise_in": None, "noise": noisier_noise}
    if method == BLUR and noisier:
        answers = _Arm(OURS, options, our_model).run_each("ours", noisier, **of_noisier)
        match = MatchBlur(dwi=aligned, regions=regions, noisier=noisier, ours=answers, **common)
        arm.blur_width = workflow.add(match).width

    image = {RAW: dwi, OURS: ours, READY_MADE: image}.get(method) or arm.run_first(scan)
    files = {"dwi": dwi, "bval": fsl_bval or bval, "bvec": fsl_bvec or bvec}
    of_run = {"sidecar": sidecar, "sigma": sigma}
    run = {**of_run, "ours": ours, "metadata": metadata, "error": error}
    preview = Preview(
        **files,
        **run,
        image=image,
        is_ours=method == OURS,
        arms=arms,
        b0_threshold=settings.b0_threshold,
    )
    planes = workflow.add(preview).planes

    def moved(name: str, series: File, by: Content | None = alignment) -> File:
        align = AlignSeries(image=series, alignment=by, dwi=aligned, **common) if by else None
        return workflow.add(align, name=f"align_{name}").aligned if align else series

    blind, independent = None, method in (RAW, BLUR)
    if method not in (RAW, READY_MADE, *CONTROLS) and _has_folds(aligned, settings, evaluation):
        folds = list(range(evaluation.folds))
        focus = "brain" if alignment else "scored"
        each = DenoiseArm(**scan, **options, method=method, focus=focus, noise=noise)
        blind = workflow.add(each.split(fold=folds).combine("fold"), name="blind").denoised
        if alignment:
            align = AlignSeries(alignment=alignment, dwi=aligned, evaluation=evaluation, **common)
            align = align.split(("image", "fold"), image=blind, fold=folds).combine("fold")
            blind = workflow.add(align, name="align_blind").aligned

    scored = {"dwi": aligned, "regions": regions, **common}
    scored["image"] = aligned if method == RAW else moved("result", image)
    snr = workflow.add(measures.MeasureSnr(**scored))
    fit = measures.MeasureModelFit(
        **scored, blind=blind, independent=independent, evaluation=evaluation
    )
    fit = workflow.add(fit)
    tensor = workflow.add(measures.MapTensor(**scored))
    bundle = workflow.add(measures.TrackBundle(**scored, evaluation=evaluation))
    truth = reference and moved("reference", reference)
    errors = workflow.add(measures.CompareReference(**scored, reference=truth))

    probes: Json = {"lesions": lesions, "added": added, "alignment": alignment}
    if planted and method != READY_MADE:
        probes["planted"] = arm.run(
            "planted", planted, label="with lesions", noise=noise, **of_probes
        )
    if noisier and method != READY_MADE:
        probes["noisier"] = arm.run_each("noisier", noisier, **of_noisier)
    detail = workflow.add(MeasureDetail(**scored, **probes, **of_run, evaluation=evaluation))

    scored |= {"maps": tensor.maps, "labels": labels, "label_names": label_names}
    regional, retest = workflow.add(MeasureRegions(**scored)), None
    if repeat:
        again = aligned_repeat if method == RAW else None
        if method not in (RAW, READY_MADE):
            anew = {"model": model if method == OURS else None, "mask": None, "noise_in": None}
            again = arm.run("repeat", repeat, label="repeat", **anew)
            again = moved("repeat", again, repeat_alignment)
        second = {"repeat": aligned_repeat, "again": again, "alignment": repeat_alignment}
        retest = workflow.add(
            MeasureRepeat(**scored, **second, **of_run, unregistered=repeat)
        ).figures
    papers = snr.figures, fit.figures, tensor.figures, bundle.figures, errors.figures
    others = detail.figures, regional.figures, retest, arm.blur_width
    return planes, *papers, *others, tensor.maps, bundle.tractograms


@attrs.define
class _Arm:
    """Adds the runs of one arm to the workflow. Later ones use the model of the first."""

    method: str
    options: Json  # of DenoiseArm
    model: File | None = None
    blur_width: float | None = None

    def run_first(self, scan: Json) -> File:
        if self.method in CONTROLS:
            return self.run("denoise", scan["dwi"], bval=scan["bval"], bvec=scan["bvec"])
        run = workflow.add(DenoiseArm(**scan, **self.options, method=self.method), name="denoise")
        self.model = run.trained_model
        return run.denoised

    def run(self, name: str, dwi: File, **changes: object) -> File:
        if self.method == RAW:
            return dwi
        task, port = self._task(changes)
        return workflow.add(attrs.evolve(task, **{port: dwi}), name=name).denoised

    def run_each(self, name: str, scans: list[Series], **changes: object) -> list[File]:
        if self.method == RAW:
            return scans
        task, port = self._task(changes | {"label": "with more noise"})
        return workflow.add(task.split(**{port: scans}).combine(port), name=name).denoised

    def _task(self, changes: Json) -> tuple[Task, str]:
        """Its denoiser, and the port that takes the scan."""
        if self.method in CONTROLS:
            control = RunControl(
                method=self.method,
                width=0.0 if self.blur_width is None else self.blur_width,
                bval=changes.get("bval"),
                bvec=changes.get("bvec"),
                b0_threshold=self.options["settings"].b0_threshold,
                runtime=self.options["runtime"],
            )
            return control, "image"
        given = self.options | {"method": self.method, "model": self.model} | changes
        return DenoiseArm(**given), "dwi"


def _has_folds(dwi: Series, settings: Settings, evaluation: EvaluationSettings) -> bool:
    from pydra_difusion.evaluation.model_fit import make_folds

    subject = measures.Subject(dwi, None, None, settings.b0_threshold)
    try:
        return bool(make_folds(subject.acquisition, evaluation))
    except UnavailableError:
        return False


DenoiseArm = wired(
    _denoise_arm,
    "DenoiseArm",
    denoised=DENOISED["denoised"],
    trained_model="Its model, if it has one.",
)
ScoreArm = wired(_score_arm, "ScoreArm", **dict.fromkeys(ARM_OUTPUTS, "For Summarise."))
