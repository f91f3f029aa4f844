"""The steps of denoising. Each writes to the current folder, and serves Nipype's nodes too.

`code_version` is never read: it is there to enter the cache key. Imports are late, so that a
cached run does not wait for torch.
"""

import functools
import logging
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from fileformats.generic import File

from pydra_difusion.files import digest, fingerprint, write_json
from pydra_difusion.machine import thread_budget
from pydra_difusion.scan.nifti import write_image
from pydra_difusion.scan.source import open_scan
from pydra_difusion.scan.tables import find_tables
from pydra_difusion.settings import B0_THRESHOLD, Runtime, Settings
from pydra_difusion.tasks.inputs import Content, Series, task
from pydra_difusion.version import CODE_VERSION


def estimate_noise(
    dwi: Series,
    bval: Content | None = None,
    bvec: Content | None = None,
    mask: Content | None = None,
    b0_threshold: float = B0_THRESHOLD,
    runtime: Runtime = Runtime(),
    code_version: str = CODE_VERSION,
) -> tuple[File, File]:
    """Measure a scan's noise: the estimate for later tasks, and σ as an image."""
    from pydra_difusion.method import noise

    header, stack = _load((dwi, bval, bvec, mask), b0_threshold)
    found = noise.estimate_noise(stack, thread_budget(runtime.threads))
    return found.save("noise.safetensors"), write_image(
        "sigma.nii", stack.to_image(found.sigma), header
    )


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
    return train_shared([dwi], [noise], [bval], [bvec], [mask], settings, runtime)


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
    """Train one model on several scans of one protocol."""
    from pydra_difusion.method.checkpoint import Checkpoints
    from pydra_difusion.method.denoising import train_model
    from pydra_difusion.method.noise import load_noise

    scans = list(zip(dwi, bval, bvec, mask, strict=True))

    @functools.lru_cache(maxsize=1)
    def load(index: int) -> Any:
        return _load(scans[index], settings.b0_threshold)[1], load_noise(noise[index])

    key = fingerprint([_digests(*scan) for scan in scans], settings.for_training(), CODE_VERSION)
    checkpoints = Checkpoints(Path.cwd().parent / "checkpoints" / key)  # a retry wipes this folder
    loaders = [functools.partial(load, index) for index in range(len(scans))]
    model = train_model(loaders, settings, runtime, checkpoints).save("model.safetensors")
    checkpoints.clear()
    return model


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
    """Denoise a scan with a model: the image, and a sidecar that describes the run."""
    return _finish((dwi, bval, bvec, mask), noise, model, settings, runtime, None)


def sample_share(
    dwi: Series,
    noise: Content,
    model: Content,
    share: int,
    shares: int,
    bval: Content | None = None,
    bvec: Content | None = None,
    mask: Content | None = None,
    settings: Settings = Settings(),
    runtime: Runtime = Runtime(),
    code_version: str = CODE_VERSION,
) -> File:
    """Denoise one share of a scan's volumes with a `paper` model."""
    from pydra_difusion.method import denoising
    from pydra_difusion.method.model import load_model
    from pydra_difusion.method.noise import load_noise

    _, stack = _load((dwi, bval, bvec, mask), settings.b0_threshold)
    given = stack, load_noise(noise), load_model(model), settings, runtime
    return denoising.save_share("share.safetensors", denoising.sample_share(*given, share, shares))


def merge_shares(
    dwi: Series,
    noise: Content,
    model: Content,
    shares: list[Content],
    bval: Content | None = None,
    bvec: Content | None = None,
    mask: Content | None = None,
    settings: Settings = Settings(),
    code_version: str = CODE_VERSION,
) -> tuple[File, File]:
    """Put the shares together, into what `sample` would have given."""
    from pydra_difusion.method.denoising import load_shares

    return _finish((dwi, bval, bvec, mask), noise, model, settings, Runtime(), load_shares(shares))


def _finish(
    scan: Sequence[Any], noise: Any, model: Any, settings: Settings, runtime: Runtime, sampled: Any
) -> tuple[Path, Path]:
    from pydra_difusion.method.denoising import apply_model
    from pydra_difusion.method.model import load_model
    from pydra_difusion.method.noise import load_noise
    from pydra_difusion.method.sidecar import describe

    trained, estimate = load_model(model), load_noise(noise)
    header, stack = _load(scan, settings.b0_threshold)
    outcome = apply_model(stack, estimate, trained, settings, runtime, sampled)
    for message in outcome.warnings:
        logging.getLogger("pydra_difusion").warning("%s: %s", stack.scan.name, message)
    sidecar = describe(
        outcome, stack, estimate, trained, _digests(*scan) | {"model_sha256": digest(model)}
    )
    return write_image("denoised.nii", stack.scan.data, header), write_json(
        "denoised.json", sidecar
    )


def _load(scan: Sequence[Any], b0_threshold: float) -> tuple[Any, Any]:
    from pydra_difusion.method.stack import Stack

    source = open_scan(*scan, b0_threshold=b0_threshold, lone_volume=True)  # type: ignore[misc]
    return source.image.header, Stack(source.load())


def _digests(dwi: Any, bval: Any, bvec: Any, mask: Any) -> dict[str, str]:
    bval, bvec = find_tables(dwi, bval, bvec)
    files = {"sha256": dwi, "bval_sha256": bval, "bvec_sha256": bvec, "mask_sha256": mask}
    return {name: digest(file) for name, file in files.items() if file and Path(file).is_file()}


EstimateNoise = task(estimate_noise, "EstimateNoise", "noise", "sigma")
Train = task(train, "Train", "model")
TrainShared = task(train_shared, "TrainShared", "model")
Sample = task(sample, "Sample", "denoised", "sidecar")
SampleShare = task(sample_share, "SampleShare", "volumes")
MergeShares = task(merge_shares, "MergeShares", "denoised", "sidecar")
