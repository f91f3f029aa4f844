"""Denoising one scan, and training one model on several."""

import importlib
import math
import multiprocessing
from typing import Any

from fileformats.generic import File
from pydra.compose import workflow

from pydra_difusion.execution.workers import SUBMISSION
from pydra_difusion.method.model import load_model
from pydra_difusion.method.registry import require_error_bars
from pydra_difusion.scan.formats import open_image
from pydra_difusion.scan.source import ScanFiles
from pydra_difusion.settings import Runtime, Settings
from pydra_difusion.tasks import ports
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

_VOLUMES_PER_SHARD = 8  # a shard has as many images as so many volumes do
_MAX_SHARDS = 16


def _denoise(
    dwi: Series,
    model: Content | None = None,
    noise_in: Content | None = None,
    with_error: bool = False,
    draws: int = 0,
    with_residual: bool = False,
    settings: Settings = Settings(),
    runtime: Runtime = Runtime(),
    **files: Any,
) -> tuple[
    File, File, File, File, File | None, list[File], File, File | None, File | None, File | None
]:
    """Estimate the noise, train unless given a `model`, and sample.

    Examples
    --------
    >>> outputs = Denoise(dwi="dwi.nii.gz", settings=Settings(steps=10))(cache_root="work")
    >>> outputs.denoised.fspath.name
    'dwi_denoised.nii'
    """
    entry = (load_model(model).settings if model else settings).entry
    if with_error or draws:
        require_error_bars(entry.name, draws)
    if settings.output_type != "auto":  # so that it is refused before training
        ScanFiles(dwi, **files).open(settings.b0_threshold).gives_complex(settings.output_type)
    _load_torch_for_forks()
    inputs = files | {"dwi": dwi, "runtime": runtime}
    estimate = workflow.add(
        EstimateNoise(
            **inputs,
            noise_in=noise_in,
            coils=settings.coils,
            output_type=settings.output_type,
            b0_threshold=settings.b0_threshold,
        )
    )
    inputs["noise"] = estimate.noise
    if model is None:
        model = workflow.add(Train(**inputs, settings=settings.for_training())).model
    inputs |= {"model": model, "settings": settings}
    if entry.shardable:
        count = min(math.ceil(open_image(dwi).shape[3] / _VOLUMES_PER_SHARD), _MAX_SHARDS)
        each = SampleShard(**inputs, shards=count).split(shard=list(range(count)))
        shards = workflow.add(each.combine("shard")).slices
        result = workflow.add(MergeShards(**inputs, with_residual=with_residual, shards=shards))
    else:
        result = workflow.add(Sample(**inputs, with_residual=with_residual))
    error = None
    drawn = []
    if with_error or draws:
        bars = workflow.add(
            EstimateError(**inputs, denoised=result.denoised, with_error=with_error, draws=draws)
        )
        error = bars.error
        drawn = bars.drawn
    return (
        result.denoised,
        result.sidecar,
        estimate.sigma,
        model,
        error,
        drawn,
        estimate.noise,
        result.out_bval,
        result.out_bvec,
        result.residual,
    )


def _train_model(
    dwi: list[Series],
    noise_in: list[Content | None] | None = None,
    settings: Settings = Settings(),
    runtime: Runtime = Runtime(),
    **files: Any,
) -> File:
    """Train one model on scans of one protocol. Each list has one item a scan.

    Examples
    --------
    >>> outputs = TrainModel(dwi=["dwi.nii.gz"], settings=Settings(steps=10))(cache_root="work")
    >>> outputs.model.fspath.name
    'model.safetensors'
    """
    _load_torch_for_forks()
    given = files | {"dwi": dwi, "noise_in": noise_in}
    lists = {port: values for port, values in given.items() if values}
    estimate = EstimateNoise(
        b0_threshold=settings.b0_threshold, coils=settings.coils, runtime=runtime
    )
    noise = workflow.add(estimate.split(tuple(lists), **lists).combine("dwi")).noise
    training = TrainShared(
        dwi=dwi, **files, noise=noise, settings=settings.for_training(), runtime=runtime
    )
    return workflow.add(training).model


def _load_torch_for_forks() -> None:
    """Pydra's own ``cf`` worker forks at its first job, and each fork would else import torch.

    Our workers never fork, so their driver does without it.
    """
    forks = multiprocessing.get_all_start_methods()[0] == "fork"
    if forks and SUBMISSION.get(None) is None:
        importlib.import_module("torch")


Denoise = ports.define_workflow(
    _denoise,
    "Denoise",
    ports.SCAN_FILES,
    **ports.DENOISED,
    **ports.SIGMA,
    trained_model="The model that was used.",
    **ports.ERROR,
    noise_estimate="The noise estimate from EstimateNoise.",
    **ports.TABLES,
    **ports.RESIDUAL,
)
TrainModel = ports.define_workflow(
    _train_model, "TrainModel", ports.SCAN_FILE_LISTS, model="The trained model."
)
