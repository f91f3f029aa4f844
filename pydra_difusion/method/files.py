"""The stages of `Group`, from a scan's files to the result's files."""

import os
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

import numpy as np

from pydra_difusion.method.denoiser import DenoisedSlice
from pydra_difusion.method.group import Group, Result, Series
from pydra_difusion.method.model import Model, load_model
from pydra_difusion.method.noise.given import GivenNoise
from pydra_difusion.method.prepare.prepared import PreparedScan
from pydra_difusion.method.prepare.stored import save_estimate
from pydra_difusion.method.training.checkpoint import Checkpoints, training_key
from pydra_difusion.scan.delivery import Delivery, draw_names
from pydra_difusion.scan.export import draw_paths
from pydra_difusion.scan.formats import open_image, write_image
from pydra_difusion.scan.joining import Member
from pydra_difusion.scan.source import ScanFiles, open_noise
from pydra_difusion.settings import Runtime, Settings
from pydra_difusion.support.errors import DifusionError, InputError, one_line
from pydra_difusion.support.files import PathLike, digest, make_folder
from pydra_difusion.support.machine import in_background
from pydra_difusion.support.messages import log, stage

if TYPE_CHECKING:
    from pydra_difusion.method.trust.error import ErrorBars


def denoise_files(
    scans: Sequence[ScanFiles],
    deliveries: Sequence[Delivery],
    noise_in: PathLike | None,
    model: PathLike | None,
    settings: Settings,
    runtime: Runtime,
    work_dir: Path,
) -> None:
    """Denoise `scans` as one in this process, and write each one's delivery.

    Without a `model`, one is trained. `work_dir` gets only that and its checkpoints.
    """

    def fit(scan: PreparedScan) -> Model:
        return load_model(model or _train_or_resume(scan, scans, settings, runtime, work_dir))

    with_error = is_wanted("error", deliveries)
    draws = max(len(delivery.draws) for delivery in deliveries)
    group = open_group(scans, settings, runtime, noise_in)
    group.check(error=with_error or draws > 0, residual=is_wanted("residual", deliveries))
    modified = [_modification_times(files) for files in scans]
    with ThreadPoolExecutor(1) as pool:  # hashing a large file takes as long as reading it
        digests = pool.submit(lambda: [files.digests() for files in scans])
        result = group.denoise(fit)
    _deliver(result, scans, deliveries)
    if with_error or draws:
        bars = result.error_bars()
        if with_error:
            _write_parts("error", bars.rms(), result, deliveries)
        with in_background() as start:  # so that each is written while the next is made
            for number, name in enumerate(draw_names(draws), 1):
                start(_write_parts, name, bars.draw(number), result, deliveries)
    # The times tell of a file that changed after it was read, but before it was hashed.
    for files, *before in zip(scans, digests.result(), modified, strict=True):
        if [files.digests(), _modification_times(files)] != before:
            raise DifusionError(one_line(f"{files.dwi}: changed while it was denoised. Run again."))


def open_group(
    scans: Sequence[ScanFiles],
    settings: Settings,
    runtime: Runtime,
    noise_in: PathLike | None = None,
) -> Group:
    """Check the headers and the gradient tables of `scans`, and read no voxel yet."""
    series = []
    for files in scans:
        source = files.open(settings.b0_threshold)
        image = source.image
        series.append(
            Series(
                image.path,
                image.shape,
                image.is_complex,
                source.has_phase,
                source.read,
                files.digests,
            )
        )
    if not noise_in:
        return Group(series, settings, runtime)
    noise = open_noise(noise_in, open_image(scans[0].dwi))
    return Group(series, settings, runtime, lambda: GivenNoise(noise_in, noise.read()))


def is_wanted(name: str, deliveries: Sequence[Delivery]) -> bool:
    """Whether any of the `deliveries` includes the image `name`."""
    return any(delivery.path(name) for delivery in deliveries)


def read_and_prepare(
    scans: Sequence[ScanFiles], noise_in: PathLike | None, settings: Settings, runtime: Runtime
) -> tuple[PreparedScan, list[Member]]:
    """Run `Group.prepare` alone, as a task does."""
    group = open_group(scans, settings, runtime, noise_in)
    group.check()
    return group.prepare()


def denoise_and_deliver(
    scan: PreparedScan,
    members: Sequence[Member],
    scans: Sequence[ScanFiles],
    deliveries: Sequence[Delivery],
    model: PathLike,
    settings: Settings,
    runtime: Runtime,
    shards: Iterable[DenoisedSlice] | None = None,
) -> None:
    """Run `Group.apply` alone, and write each delivery but for its error and its draws."""
    result = open_group(scans, settings, runtime).apply(scan, members, load_model(model), shards)
    _deliver(result, scans, deliveries)


def checkpoints_in(
    work_dir: Path, scans: Sequence[ScanFiles], estimates: Sequence[PathLike], settings: Settings
) -> Checkpoints:
    """Find the checkpoints of one training run, whichever worker began it."""
    inputs = [[scan.digests() for scan in scans], [digest(file) for file in estimates]]
    return Checkpoints(work_dir / "checkpoints" / training_key(inputs, settings))


def write_sigma(scan: PreparedScan, files: ScanFiles) -> Path:
    """Write the noise level σ as an image in the current folder."""
    return write_image("sigma.nii", scan.stack.to_image(scan.noise.sigma), open_image(files.dwi))


def error_bars(
    raw: PreparedScan, denoised: PathLike, model: PathLike, settings: Settings, runtime: Runtime
) -> "ErrorBars":
    """Measure the error of the image `denoised`, which an earlier task made from `raw`."""
    from pydra_difusion.method.trust.error import ErrorBars

    image = open_image(denoised)
    if image.shape != raw.stack.scan.data.shape:
        cause = f"has another shape than {raw.stack.scan.name}"
        raise InputError(denoised, cause, "Give the result of that scan")
    raw.require_output_type(settings.output_type)
    return ErrorBars(raw, image.read(), load_model(model), settings, runtime)


def write_error(
    bars: "ErrorBars", files: ScanFiles, with_error: bool, draws: int
) -> tuple[Path | None, list[Path]]:
    """Write the RMS error, if it is asked for, and the draws to the current folder."""
    raw = open_image(files.dwi)
    error = write_image("error.nii", bars.rms(), raw) if with_error else None
    names = enumerate(draw_paths("denoised.nii", draws), 1)
    return error, [write_image(name, bars.draw(number), raw) for number, name in names]


def _modification_times(files: ScanFiles) -> list[float]:
    return [os.path.getmtime(file) for file in files if file and os.path.isfile(file)]


def _train_or_resume(
    scan: PreparedScan,
    scans: Sequence[ScanFiles],
    settings: Settings,
    runtime: Runtime,
    work_dir: Path,
) -> Path:
    """Train a model on `scan`, going on from what an earlier try left, and return its file."""
    from pydra_difusion.method.pipeline import train_model

    with TemporaryDirectory(dir=make_folder(work_dir)) as scratch:
        estimate = save_estimate(Path(scratch, "noise.safetensors"), scan)
        checkpoints = checkpoints_in(work_dir, scans, [estimate], settings)
    path = checkpoints.folder / "model.safetensors"
    with suppress(InputError):  # it is missing, or damaged
        load_model(path)
        return path
    return train_model([lambda: scan], settings, runtime, checkpoints).save(path)


def _deliver(result: Result, scans: Sequence[ScanFiles], deliveries: Sequence[Delivery]) -> None:
    """Write each series' sidecar, noise map, result and residual."""
    group = result.group
    for files, member, record, delivery in zip(
        scans, result.members, result.records, deliveries, strict=True
    ):
        for message in record["warnings"]:
            log.warning("%s: %s", files.dwi, message)
        record["input"]["model_sha256"] = digest(result.model.name)
        delivery.write_sidecar(files.open(group.settings.b0_threshold).fields | record)
        level = member.level(result.noise.levels) if len(scans) > 1 else 1
        delivery.write("sigma", result.sigma * level)
        with stage("Writing", group.runtime):
            commented = delivery.with_warnings(record["warnings"])
            commented.write("denoised", member.part_of(result.denoised))
    if is_wanted("residual", deliveries):
        _write_parts("residual", result.residual(), result, deliveries)


def _write_parts(
    name: str, joined: np.ndarray, result: Result, deliveries: Sequence[Delivery]
) -> None:
    for member, delivery in zip(result.members, deliveries, strict=True):
        delivery.write(name, member.part_of(joined))
