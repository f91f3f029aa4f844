"""The stages of denoising. Each writes to the current folder.

Imports are late, so that a cached run does not wait for torch.
"""

import functools
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

import attrs
from fileformats.generic import File

from pydra_difusion.method.model import load_model
from pydra_difusion.scan.delivery import Delivery
from pydra_difusion.scan.joining import Member
from pydra_difusion.scan.source import ScanFiles
from pydra_difusion.settings import Runtime, Settings
from pydra_difusion.support.cluster import Needs
from pydra_difusion.support.defaults import B0_THRESHOLD
from pydra_difusion.support.version import CODE_VERSION
from pydra_difusion.tasks.inputs import Content, Series
from pydra_difusion.tasks.ports import DENOISED, RESIDUAL, SIGMA, TABLES, task

if TYPE_CHECKING:
    from pydra_difusion.method.denoiser import DenoisedSlice
    from pydra_difusion.method.prepare.prepared import PreparedScan


def estimate_noise(
    dwi: Series,
    bval: Content | None = None,
    bvec: Content | None = None,
    mask: Content | None = None,
    b0_threshold: float = B0_THRESHOLD,
    runtime: Runtime = Runtime(),
    code_version: str = CODE_VERSION,
    phase: Series | None = None,
    imaginary: Content | None = None,
    metadata: Content | None = None,
    noise_in: Content | None = None,
    coils: float | str = "auto",
    output_type: str = "auto",
) -> tuple[File, File]:
    """Measure a scan's noise and its motion."""
    from pydra_difusion.method.files import read_and_prepare, write_sigma
    from pydra_difusion.method.prepare.stored import save_estimate

    files = ScanFiles(dwi, bval, bvec, mask, phase, imaginary, metadata)
    settings = Settings(b0_threshold=b0_threshold, coils=coils, output_type=output_type)
    scan, _ = read_and_prepare([files], noise_in, settings, runtime)
    return save_estimate("noise.safetensors", scan), write_sigma(scan, files)


def train(
    dwi: Series,
    noise: Content,
    bval: Content | None = None,
    bvec: Content | None = None,
    mask: Content | None = None,
    settings: Settings = Settings(),
    runtime: Runtime = Runtime(),
    code_version: str = CODE_VERSION,
    phase: Series | None = None,
    imaginary: Content | None = None,
    metadata: Content | None = None,
) -> File:
    """Train a model on one scan."""
    return _train(
        [ScanFiles(dwi, bval, bvec, mask, phase, imaginary, metadata)], [noise], settings, runtime
    )


def train_shared(
    dwi: list[Series],
    noise: list[Content],
    bval: list[Content | None],
    bvec: list[Content | None],
    mask: list[Content | None],
    settings: Settings = Settings(),
    runtime: Runtime = Runtime(),
    code_version: str = CODE_VERSION,
    phase: list[Series | None] | None = None,
    imaginary: list[Content | None] | None = None,
    metadata: list[Content | None] | None = None,
) -> File:
    """Train one model on several scans of one protocol. Each list has one item a scan."""
    more = (files or [None] * len(dwi) for files in (phase, imaginary, metadata))
    scans = [ScanFiles(*files) for files in zip(dwi, bval, bvec, mask, *more, strict=True)]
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
    phase: Series | None = None,
    imaginary: Content | None = None,
    metadata: Content | None = None,
    with_residual: bool = False,
) -> tuple[File, File, File | None, File | None, File | None]:
    """Denoise a scan with a model, and check the result."""
    files = ScanFiles(dwi, bval, bvec, mask, phase, imaginary, metadata)
    return _finish(files, noise, model, settings, runtime, with_residual)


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
    phase: Series | None = None,
    imaginary: Content | None = None,
    metadata: Content | None = None,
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
    from pydra_difusion.method.shards import save_shard

    scan = load_prepared(
        ScanFiles(dwi, bval, bvec, mask, phase, imaginary, metadata), noise, settings
    )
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
    phase: Series | None = None,
    imaginary: Content | None = None,
    metadata: Content | None = None,
    runtime: Runtime = Runtime(),
    with_residual: bool = False,
) -> tuple[File, File, File | None, File | None, File | None]:
    """Put the shards together, into what Sample would have given.

    Parameters
    ----------
    shards : list of files
        The output of every SampleShard.
    """
    from pydra_difusion.method.shards import load_shards

    files = ScanFiles(dwi, bval, bvec, mask, phase, imaginary, metadata)
    on_cpu = attrs.evolve(runtime, device="cpu")  # it asks for no GPU, and probes a few slices only
    return _finish(files, noise, model, settings, on_cpu, with_residual, load_shards(shards))


def load_prepared(files: ScanFiles, noise: Content, settings: Settings) -> "PreparedScan":
    """A scan, as it was when EstimateNoise measured its `noise`."""
    from pydra_difusion.method.prepare.stored import load_estimate

    return load_estimate(noise, files.load(settings.b0_threshold))


def _train(
    scans: list[ScanFiles], noise: list[Content], settings: Settings, runtime: Runtime
) -> Path:
    from pydra_difusion.method.files import checkpoints_in
    from pydra_difusion.method.pipeline import train_model

    @functools.lru_cache(maxsize=1)
    def load(index: int) -> "PreparedScan":
        return load_prepared(scans[index], noise[index], settings)

    loaders = [functools.partial(load, index) for index in range(len(scans))]
    if not settings.resolved().steps:
        return train_model(loaders, settings, runtime).save("model.safetensors")
    checkpoints = checkpoints_in(Path.cwd().parent, scans, noise, settings)  # a retry wipes cwd
    model = train_model(loaders, settings, runtime, checkpoints).save("model.safetensors")
    checkpoints.clear()
    return model


def _finish(
    files: ScanFiles,
    noise: Content,
    model: Content,
    settings: Settings,
    runtime: Runtime,
    with_residual: bool,
    shards: Iterable["DenoisedSlice"] | None = None,
) -> tuple[Path, Path, Path | None, Path | None, Path | None]:
    from pydra_difusion.method.files import denoise_and_deliver

    here, source = Path.cwd(), files.open(settings.b0_threshold)
    image, sidecar = here / "denoised.nii", here / "denoised.json"
    residual = here / "residual.nii" if with_residual else None
    delivery = Delivery.plan(
        files, source, settings.output_type, image, sidecar, 0, True, residual=residual
    )
    scan = load_prepared(files, noise, settings)
    whole = Member.alone(scan.stack.scan)
    denoise_and_deliver(scan, [whole], [files], [delivery], model, settings, runtime, shards)
    bval, bvec, *_ = *delivery.exports["denoised"].tables, None, None
    return image, sidecar, bval, bvec, residual


_IN_PLACE = Needs(memory_factor=1.25)
_MERGING = Needs(memory_factor=2.25)  # the shards are held beside the scan while it is probed
_TRAINING = Needs(gpu=True, resumes=True, memory_factor=1.25)
_SAMPLING = Needs(gpu=True, memory_factor=1.25, cpu_minutes=60)
_SHARD = Needs(gpu=True, memory_factor=1.25, minutes=120, cpu_minutes=720)

EstimateNoise = _IN_PLACE(
    task(estimate_noise, "EstimateNoise", noise="The estimate, for later tasks.", **SIGMA)
)
Train = _TRAINING(task(train, "Train", model="The trained model."))
TrainShared = _TRAINING(task(train_shared, "TrainShared", model="The trained model."))
Sample = _SAMPLING(task(sample, "Sample", **DENOISED, **TABLES, **RESIDUAL))
SampleShard = _SHARD(task(sample_shard, "SampleShard", volumes="The shard's denoised volumes."))
MergeShards = _MERGING(task(merge_shards, "MergeShards", **DENOISED, **TABLES, **RESIDUAL))
