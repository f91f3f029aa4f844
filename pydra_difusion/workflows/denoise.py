"""Denoising one scan, and training one model on several."""

import math

from fileformats.generic import File
from pydra.compose import workflow

from pydra_difusion.method.model import load_model
from pydra_difusion.method.registry import require_error_bars
from pydra_difusion.scan.formats import open_image
from pydra_difusion.scan.source import ScanFiles
from pydra_difusion.settings import Runtime, Settings
from pydra_difusion.support.version import CODE_VERSION
from pydra_difusion.tasks.denoising import (
    EstimateNoise,
    MergeShards,
    Sample,
    SampleShard,
    Train,
    TrainShared,
)
from pydra_difusion.tasks.errors import EstimateError
from pydra_difusion.tasks.inputs import Content, Series
from pydra_difusion.tasks.ports import DENOISED, ERROR, RESIDUAL, SIGMA, TABLES, wired

_VOLUMES_A_SHARD, _MOST_SHARDS = 8, 16


def _denoise(
    dwi: Series,
    bval: Content | None = None,
    bvec: Content | None = None,
    mask: Content | None = None,
    model: Content | None = None,
    settings: Settings = Settings(),
    runtime: Runtime = Runtime(),
    code_version: str = CODE_VERSION,
    phase: Series | None = None,
    imaginary: Content | None = None,
    metadata: Content | None = None,
    noise_in: Content | None = None,
    with_error: bool = False,
    draws: int = 0,
    with_residual: bool = False,
) -> tuple[
    File, File, File, File, File | None, list[File], File, File | None, File | None, File | None
]:
    """Estimate the noise, train unless given a `model`, and sample.

    Examples
    --------
    >>> from pydra_difusion.execution import submit
    >>> outputs = submit(Denoise(dwi="dwi.nii.gz", settings=Settings(steps=10)), "work")
    >>> outputs.denoised.fspath.name
    'denoised.nii'
    """
    files = ScanFiles(dwi, bval, bvec, mask, phase, imaginary, metadata)._asdict()
    entry = (load_model(model).settings if model else settings).entry
    if with_error or draws:
        require_error_bars(entry.name, draws)
    if settings.output_type != "auto":  # so that it is refused before training
        ScanFiles(**files).open(settings.b0_threshold).gives_complex(settings.output_type)
    estimate = EstimateNoise(
        **files,
        noise_in=noise_in,
        coils=settings.coils,
        output_type=settings.output_type,
        b0_threshold=settings.b0_threshold,
        runtime=runtime,
    )
    measured = workflow.add(estimate, name="estimate_noise")
    given = files | {"noise": measured.noise}
    if model is None:
        training = Train(**given, settings=settings.for_training(), runtime=runtime)
        model = workflow.add(training, name="train").model
    given |= {"model": model, "settings": settings}
    last = {"runtime": runtime, "with_residual": with_residual}
    if entry.shardable:
        count = min(math.ceil(open_image(dwi).shape[3] / _VOLUMES_A_SHARD), _MOST_SHARDS)
        each = SampleShard(**given, shards=count, runtime=runtime).split(shard=list(range(count)))
        shards = workflow.add(each.combine("shard"), name="sample")
        merging = MergeShards(**given, **last, shards=shards.volumes)
        result = workflow.add(merging, name="merge")
    else:
        result = workflow.add(Sample(**given, **last), name="sample")
    error, drawn = None, []
    if with_error or draws:
        given |= {"denoised": result.denoised, "with_error": with_error, "draws": draws}
        bars = workflow.add(EstimateError(**given, runtime=runtime), name="estimate_error")
        error, drawn = bars.error, bars.drawn
    of_run = measured.sigma, model, error, drawn, measured.noise
    return (
        result.denoised,
        result.sidecar,
        *of_run,
        result.out_bval,
        result.out_bvec,
        result.residual,
    )


def _train_model(
    dwi: list[Series],
    bval: list[Content | None] | None = None,
    bvec: list[Content | None] | None = None,
    mask: list[Content | None] | None = None,
    settings: Settings = Settings(),
    runtime: Runtime = Runtime(),
    code_version: str = CODE_VERSION,
    phase: list[Series | None] | None = None,
    imaginary: list[Content | None] | None = None,
    metadata: list[Content | None] | None = None,
    noise_in: list[Content | None] | None = None,
) -> File:
    """Train one model on scans of one protocol. Each list has one item a scan.

    Examples
    --------
    >>> from pydra_difusion.execution import submit
    >>> outputs = submit(TrainModel(dwi=["dwi.nii.gz"], settings=Settings(steps=10)), "work")
    >>> outputs.model.fspath.name
    'model.safetensors'
    """
    lists = zip(ScanFiles._fields, (dwi, bval, bvec, mask, phase, imaginary, metadata), strict=True)
    scans = {name: files or [None] * len(dwi) for name, files in lists}
    each = scans | {"noise_in": noise_in or [None] * len(dwi)}
    estimate = EstimateNoise(
        b0_threshold=settings.b0_threshold, coils=settings.coils, runtime=runtime
    )
    noise = workflow.add(estimate.split(tuple(each), **each).combine("dwi"), name="estimate_noise")
    training = TrainShared(
        **scans, noise=noise.noise, settings=settings.for_training(), runtime=runtime
    )
    return workflow.add(training, name="train").model


Denoise = wired(
    _denoise,
    "Denoise",
    **DENOISED,
    **SIGMA,
    trained_model="The model that was used.",
    **ERROR,
    noise_estimate="The estimate from EstimateNoise.",
    **TABLES,
    **RESIDUAL,
)
TrainModel = wired(_train_model, "TrainModel", model="The trained model.")
