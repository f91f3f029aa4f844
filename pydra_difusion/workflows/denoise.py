"""Denoising one scan, and training one model on several."""

import math

import attrs
from fileformats.generic import File
from pydra.compose import workflow
from pydra.engine.node import Node

from pydra_difusion.method.entry import Entry
from pydra_difusion.method.model import load_model
from pydra_difusion.method.stages import run_stages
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
from pydra_difusion.tasks.inputs import Content, Series
from pydra_difusion.tasks.ports import DENOISED, SIGMA, wired

_VOLUMES_A_SHARD, _MOST_SHARDS = 8, 16


@attrs.frozen
class _AsTasks:
    """The stages of denoising, each added as tasks to the workflow that is being built."""

    files: ScanFiles
    noise_in: Content | None
    denoiser: Entry
    settings: Settings
    runtime: Runtime

    def estimate_noise(self) -> Node:
        estimate = EstimateNoise(
            **self.files._asdict(),
            noise_in=self.noise_in,
            coils=self.settings.coils,
            b0_threshold=self.settings.b0_threshold,
            runtime=self.runtime,
        )
        return workflow.add(estimate, name="estimate_noise")

    def train(self, estimate: Node) -> File:
        training = Train(
            **self.files._asdict(),
            noise=estimate.noise,
            settings=self.settings.for_training(),
            runtime=self.runtime,
        )
        return workflow.add(training, name="train").model

    def sample(self, estimate: Node, model: File) -> tuple[File, File, File, File]:
        given = dict(
            self.files._asdict(), noise=estimate.noise, model=model, settings=self.settings
        )
        if self.denoiser.shardable:
            volumes = open_image(self.files.dwi).shape[3]
            count = min(math.ceil(volumes / _VOLUMES_A_SHARD), _MOST_SHARDS)
            each = SampleShard(**given, shards=count, runtime=self.runtime)
            shards = workflow.add(
                each.split(shard=list(range(count))).combine("shard"), name="sample"
            )
            result = workflow.add(MergeShards(**given, shards=shards.volumes), name="merge")
        else:
            result = workflow.add(Sample(**given, runtime=self.runtime), name="sample")
        return result.denoised, result.sidecar, estimate.sigma, model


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
) -> tuple[File, File, File, File]:
    """Estimate the noise, train unless given a `model`, and sample.

    Examples
    --------
    >>> from pydra_difusion.execution import submit
    >>> outputs = submit(Denoise(dwi="dwi.nii.gz", settings=Settings(steps=10)), "work")
    >>> outputs.denoised.fspath.name
    'denoised.nii'
    """
    denoiser = (load_model(model).settings if model else settings).entry
    return run_stages(
        _AsTasks(
            ScanFiles(dwi, bval, bvec, mask, phase, imaginary, metadata),
            noise_in,
            denoiser,
            settings,
            runtime,
        ),
        model,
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


Denoise = wired(_denoise, "Denoise", **DENOISED, **SIGMA, trained_model="The model that was used.")
TrainModel = wired(_train_model, "TrainModel", model="The trained model.")
