"""The stages of denoising. Each writes to the current folder.

Imports are late, so that a cached run does not wait for torch.
"""

import functools
import os
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import attrs
from fileformats.generic import File

from pydra_difusion.method.model import load_model
from pydra_difusion.scan.delivery import Delivery
from pydra_difusion.scan.formats import stem
from pydra_difusion.scan.joining import Member
from pydra_difusion.scan.source import ScanFiles
from pydra_difusion.settings import Runtime, Settings
from pydra_difusion.support.cluster import Needs
from pydra_difusion.support.defaults import B0_THRESHOLD
from pydra_difusion.support.files import PathLike
from pydra_difusion.tasks.inputs import Content, Series
from pydra_difusion.tasks.ports import (
    DENOISED,
    RESIDUAL,
    SCAN_FILE_LISTS,
    SCAN_FILES,
    SIGMA,
    TABLES,
    task,
)

if TYPE_CHECKING:
    from pydra_difusion.method.denoiser import DenoisedSlice
    from pydra_difusion.method.prepare.prepared import PreparedScan

_MAX_STEM_BYTES = 200  # of the 255 that a file's name may have
_Sampled = tuple[File, File, File | None, File | None, File | None]


def estimate_noise(
    dwi: Series,
    noise_in: Content | None = None,
    coils: float | str = "auto",
    output_type: str = "auto",
    b0_threshold: float = B0_THRESHOLD,
    runtime: Runtime = Runtime(),
    **files: Any,
) -> tuple[File, File]:
    """Estimate a scan's noise and motion."""
    from pydra_difusion.method.files import read_and_prepare, write_sigma
    from pydra_difusion.method.prepare.stored import save_estimate

    scan = ScanFiles(dwi, **files)
    settings = Settings(b0_threshold=b0_threshold, coils=coils, output_type=output_type)
    prepared, _ = read_and_prepare([scan], noise_in, settings, runtime)
    estimate = save_estimate(output_path(dwi, "noise.safetensors"), prepared)
    return estimate, write_sigma(prepared, scan).rename(output_path(dwi, "sigma.nii"))


def train(
    dwi: Series,
    noise: Content,
    settings: Settings = Settings(),
    runtime: Runtime = Runtime(),
    **files: Any,
) -> File:
    """Train a model on one scan."""
    model = _train([ScanFiles(dwi, **files)], [noise], settings, runtime)
    return model.rename(output_path(dwi, model.name))


def train_shared(
    dwi: list[Series],
    noise: list[Content],
    settings: Settings = Settings(),
    runtime: Runtime = Runtime(),
    **files: Any,
) -> File:
    """Train one model on several scans of one protocol. Each list has one item a scan."""
    return _train(list_scans(dwi, files), noise, settings, runtime)


def sample(
    dwi: Series,
    noise: Content,
    model: Content,
    with_residual: bool = False,
    settings: Settings = Settings(),
    runtime: Runtime = Runtime(),
    **files: Any,
) -> _Sampled:
    """Denoise a scan with a model, and check the result."""
    return _apply(ScanFiles(dwi, **files), noise, model, settings, runtime, with_residual)


def sample_shard(
    dwi: Series,
    noise: Content,
    model: Content,
    shard: int,
    shards: int,
    settings: Settings,
    runtime: Runtime,
    **files: Any,
) -> File:
    """Denoise one shard of a scan's slices.

    Parameters
    ----------
    shard : int
        Its index.
    shards : int
        The number of shards.
    """
    from pydra_difusion.method import pipeline
    from pydra_difusion.method.shards import save_shard

    scan = load_prepared(ScanFiles(dwi, **files), noise, settings.b0_threshold)
    slices = pipeline.sample_shard(scan, load_model(model), settings, runtime, shard, shards)
    return save_shard("shard.safetensors", slices)


def merge_shards(
    dwi: Series,
    noise: Content,
    model: Content,
    shards: list[Content],
    with_residual: bool,
    settings: Settings,
    runtime: Runtime,
    **files: Any,
) -> _Sampled:
    """Merge the shards into what Sample would have given.

    Parameters
    ----------
    shards : list of files
        The output of every SampleShard.
    """
    from pydra_difusion.method.shards import load_shards

    on_cpu = attrs.evolve(runtime, device="cpu")  # it asks for no GPU, and probes a few slices only
    scan = ScanFiles(dwi, **files)
    return _apply(scan, noise, model, settings, on_cpu, with_residual, load_shards(shards))


def output_path(dwi: PathLike, name: str) -> Path:
    """Name an output after its scan, so that those of a split can be told apart."""
    prefix = os.fsencode(stem(dwi).name)[:_MAX_STEM_BYTES].decode(errors="ignore")
    return Path.cwd() / f"{prefix}_{name}"


def list_scans(dwi: list[Series], files: dict[str, list | None]) -> list[ScanFiles]:
    """Turn one list a port into one `ScanFiles` a scan."""
    columns = [files[port] or [None] * len(dwi) for port in ScanFiles._fields[1:]]
    return [ScanFiles(*row) for row in zip(dwi, *columns, strict=True)]


def load_prepared(files: ScanFiles, noise: PathLike, b0_threshold: float) -> "PreparedScan":
    """Load a scan together with its estimate from EstimateNoise."""
    from pydra_difusion.method.prepare.stored import load_estimate

    return load_estimate(noise, files.load(b0_threshold))


def _train(
    scans: list[ScanFiles], noise: list[Content], settings: Settings, runtime: Runtime
) -> Path:
    from pydra_difusion.method.files import checkpoints_in
    from pydra_difusion.method.pipeline import train_model

    @functools.lru_cache(maxsize=1)
    def load(index: int) -> "PreparedScan":
        return load_prepared(scans[index], noise[index], settings.b0_threshold)

    loaders = [functools.partial(load, index) for index in range(len(scans))]
    if not settings.resolved().steps:
        return train_model(loaders, settings, runtime).save("model.safetensors")
    checkpoints = checkpoints_in(Path.cwd().parent, scans, noise, settings)  # a retry wipes cwd
    model = train_model(loaders, settings, runtime, checkpoints).save("model.safetensors")
    checkpoints.clear()
    return model


def _apply(
    files: ScanFiles,
    noise: Content,
    model: Content,
    settings: Settings,
    runtime: Runtime,
    with_residual: bool,
    shards: Iterable["DenoisedSlice"] | None = None,
) -> _Sampled:
    from pydra_difusion.method.files import denoise_and_deliver

    image = output_path(files.dwi, "denoised.nii")
    sidecar = output_path(files.dwi, "denoised.json")
    residual = output_path(files.dwi, "residual.nii") if with_residual else None
    source = files.open(settings.b0_threshold)
    delivery = Delivery.plan(
        files, source, settings.output_type, image, sidecar, 0, True, residual=residual
    )
    scan = load_prepared(files, noise, settings.b0_threshold)
    whole = Member.alone(scan.stack.scan)
    denoise_and_deliver(scan, [whole], [files], [delivery], model, settings, runtime, shards)
    bval, bvec, *_ = *delivery.exports["denoised"].tables, None, None
    return image, sidecar, bval, bvec, residual


_IN_PLACE = Needs(memory_factor=1.25)
_MERGING = Needs(memory_factor=2.25)  # the shards are held beside the scan while it is probed
_TRAINING = Needs(gpu=True, resumes=True, memory_factor=1.25)
_SAMPLING = Needs(gpu=True, memory_factor=1.25, cpu_minutes=60)
_SHARD = Needs(gpu=True, memory_factor=1.25, minutes=120, cpu_minutes=720)
_SAMPLED = DENOISED | TABLES | RESIDUAL

EstimateNoise = _IN_PLACE(
    task(
        estimate_noise,
        "EstimateNoise",
        SCAN_FILES,
        noise="The noise estimate, for later tasks.",
        **SIGMA,
    )
)
Train = _TRAINING(task(train, "Train", SCAN_FILES, model="The trained model."))
TrainShared = _TRAINING(
    task(train_shared, "TrainShared", SCAN_FILE_LISTS, model="The trained model.")
)
Sample = _SAMPLING(task(sample, "Sample", SCAN_FILES, **_SAMPLED))
SampleShard = _SHARD(
    task(sample_shard, "SampleShard", SCAN_FILES, slices="The denoised slices of this shard.")
)
MergeShards = _MERGING(task(merge_shards, "MergeShards", SCAN_FILES, **_SAMPLED))
