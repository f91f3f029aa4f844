"""The stages of denoising. Each writes to the current folder.

Imports are late, so that a cached run does not wait for torch.
"""

import functools
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from fileformats.generic import File

from pydra_difusion.defaults import B0_THRESHOLD
from pydra_difusion.files import digest, write_json
from pydra_difusion.machine import thread_budget
from pydra_difusion.messages import log, stage
from pydra_difusion.scan.formats import open_image, write_image
from pydra_difusion.scan.source import ScanFiles
from pydra_difusion.settings import Runtime, Settings
from pydra_difusion.tasks.inputs import Content, Series
from pydra_difusion.tasks.ports import DENOISED, SIGMA, task
from pydra_difusion.version import CODE_VERSION

if TYPE_CHECKING:
    from pydra_difusion.method.denoiser import DenoisedVolume
    from pydra_difusion.method.prepare.prepared import PreparedScan


def estimate_noise(
    dwi: Series,
    bval: Content | None = None,
    bvec: Content | None = None,
    mask: Content | None = None,
    b0_threshold: float = B0_THRESHOLD,
    runtime: Runtime = Runtime(),
    code_version: str = CODE_VERSION,
) -> tuple[File, File]:
    """Measure a scan's noise."""
    from pydra_difusion.method.noise import estimate
    from pydra_difusion.method.prepare.stack import Stack

    with stage("Estimating the noise", runtime):
        stack = Stack(ScanFiles(dwi, bval, bvec, mask).load(b0_threshold))
        noise = estimate.estimate_noise(stack, thread_budget(runtime.threads))
    sigma = write_image("sigma.nii", stack.to_image(noise.sigma), open_image(dwi))
    return noise.save("noise.safetensors"), sigma


def train(
    dwi: Series,
    noise: Content,
    bval: Content | None = None,
    bvec: Content | None = None,
    mask: Content | None = None,
    settings: Settings = Settings(),
    runtime: Runtime = Runtime(),
    code_version: str = CODE_VERSION,
) -> File:
    """Train a model on one scan."""
    return _train([ScanFiles(dwi, bval, bvec, mask)], [noise], settings, runtime)


def train_shared(
    dwi: list[Series],
    noise: list[Content],
    bval: list[Content | None],
    bvec: list[Content | None],
    mask: list[Content | None],
    settings: Settings = Settings(),
    runtime: Runtime = Runtime(),
    code_version: str = CODE_VERSION,
) -> File:
    """Train one model on several scans of one protocol. Each list has one item a scan."""
    scans = [ScanFiles(*files) for files in zip(dwi, bval, bvec, mask, strict=True)]
    return _train(scans, noise, settings, runtime)


def sample(
    dwi: Series,
    noise: Content,
    model: Content,
    bval: Content | None = None,
    bvec: Content | None = None,
    mask: Content | None = None,
    settings: Settings = Settings(),
    runtime: Runtime = Runtime(),
    code_version: str = CODE_VERSION,
) -> tuple[File, File]:
    """Denoise a scan with a model, and check the result."""
    return _finish(ScanFiles(dwi, bval, bvec, mask), noise, model, settings, runtime)


def sample_shard(
    dwi: Series,
    noise: Content,
    model: Content,
    shard: int,
    shards: int,
    bval: Content | None = None,
    bvec: Content | None = None,
    mask: Content | None = None,
    settings: Settings = Settings(),
    runtime: Runtime = Runtime(),
    code_version: str = CODE_VERSION,
) -> File:
    """Denoise one shard of a scan's volumes.

    Parameters
    ----------
    shard : int
        Which one, counted from 0.
    shards : int
        How many there are.
    """
    from pydra_difusion.method import pipeline
    from pydra_difusion.method.model import load_model
    from pydra_difusion.method.shards import save_shard

    scan = _prepare(ScanFiles(dwi, bval, bvec, mask), noise, settings)
    volumes = pipeline.sample_shard(scan, load_model(model), settings, runtime, shard, shards)
    return save_shard("shard.safetensors", volumes)


def merge_shards(
    dwi: Series,
    noise: Content,
    model: Content,
    shards: list[Content],
    bval: Content | None = None,
    bvec: Content | None = None,
    mask: Content | None = None,
    settings: Settings = Settings(),
    code_version: str = CODE_VERSION,
) -> tuple[File, File]:
    """Put the shards together, into what Sample would have given.

    Parameters
    ----------
    shards : list of files
        The output of every SampleShard.
    """
    from pydra_difusion.method.shards import load_shards

    files = ScanFiles(dwi, bval, bvec, mask)
    return _finish(files, noise, model, settings, Runtime(), load_shards(shards))


def _prepare(files: ScanFiles, noise: Content, settings: Settings) -> "PreparedScan":
    from pydra_difusion.method.noise.model import load_noise
    from pydra_difusion.method.prepare.prepared import PreparedScan
    from pydra_difusion.method.prepare.stack import Stack

    return PreparedScan(Stack(files.load(settings.b0_threshold)), load_noise(noise))


def _train(
    scans: list[ScanFiles], noise: list[Content], settings: Settings, runtime: Runtime
) -> Path:
    from pydra_difusion.method.pipeline import train_model
    from pydra_difusion.method.training.checkpoint import Checkpoints, training_key

    @functools.lru_cache(maxsize=1)
    def load(index: int) -> "PreparedScan":
        return _prepare(scans[index], noise[index], settings)

    key = training_key([[scan.digests() for scan in scans], [digest(f) for f in noise]], settings)
    checkpoints = Checkpoints(Path.cwd().parent / "checkpoints" / key)  # a retry wipes this folder
    loaders = [functools.partial(load, index) for index in range(len(scans))]
    model = train_model(loaders, settings, runtime, checkpoints).save("model.safetensors")
    checkpoints.clear()
    return model


def _finish(
    files: ScanFiles,
    noise: Content,
    model: Content,
    settings: Settings,
    runtime: Runtime,
    shards: Iterable["DenoisedVolume"] | None = None,
) -> tuple[Path, Path]:
    from pydra_difusion.method.model import load_model
    from pydra_difusion.method.pipeline import apply_model
    from pydra_difusion.method.sidecar import describe

    trained, scan = load_model(model), _prepare(files, noise, settings)
    outcome = apply_model(scan, trained, settings, runtime, shards)
    for message in outcome.warnings:
        log.warning("%s: %s", scan.stack.scan.name, message)
    sidecar = describe(outcome, scan, trained, files.digests() | {"model_sha256": digest(model)})
    image = write_image("denoised.nii", scan.stack.scan.data, open_image(files.dwi))
    return image, write_json("denoised.json", sidecar)


EstimateNoise = task(
    estimate_noise, "EstimateNoise", noise="The estimate, for later tasks.", **SIGMA
)
Train = task(train, "Train", model="The trained model.")
TrainShared = task(train_shared, "TrainShared", model="The trained model.")
Sample = task(sample, "Sample", **DENOISED)
SampleShard = task(sample_shard, "SampleShard", volumes="The shard's denoised volumes.")
MergeShards = task(merge_shards, "MergeShards", **DENOISED)
