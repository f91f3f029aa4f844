"""From a scan's files to the result's files.

What needs torch is imported late, so that a scan can be read and measured while torch loads.
"""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING

import numpy as np

from pydra_difusion.method.denoiser import DenoisedSlice
from pydra_difusion.method.model import load_model
from pydra_difusion.method.noise.given import GivenNoise
from pydra_difusion.method.prepare.prepared import PreparedScan, prepare_scan
from pydra_difusion.method.prepare.stored import save_estimate
from pydra_difusion.method.training.checkpoint import Checkpoints, training_key
from pydra_difusion.scan.delivery import Delivery, draw_names
from pydra_difusion.scan.export import draw_paths
from pydra_difusion.scan.formats import open_image, write_image
from pydra_difusion.scan.joining import Member, join_scans
from pydra_difusion.scan.series import Scan, require_scan_memory
from pydra_difusion.scan.source import ScanFiles, Source, open_noise
from pydra_difusion.settings import Runtime, Settings
from pydra_difusion.support.errors import DifusionError, InputError, one_line, refusal
from pydra_difusion.support.files import PathLike, digest, make_folder
from pydra_difusion.support.machine import importing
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
    """Denoise the series of `scans` as one, all in this process.

    Each image goes from memory to its series' delivery. `work_dir` gets only what training keeps.
    """
    with importing("torch", runtime.threads):
        digests = [files.digests() for files in scans]
        scan, members = read_and_prepare(scans, noise_in, settings, runtime, deliveries)
    model = Path(model or train_or_resume(scan, scans, settings, runtime, work_dir))
    result = denoise_and_deliver(scan, members, scans, deliveries, model, settings, runtime)
    draws = max(len(delivery.draws) for delivery in deliveries)
    if (with_error := _wanted("error", deliveries)) or draws:
        # The raw values were overwritten, so they are read again.
        raw, _ = _read(scans, settings, not noise_in)
        scan = PreparedScan.of(raw, scan.noise, scan.motion)
        bars = error_bars(scan, result, model, settings, runtime)
        if with_error:
            _deliver("error", bars.rms(), members, deliveries)
        for number, name in enumerate(draw_names(draws), 1):
            _deliver(name, bars.draw(number), members, deliveries)
    for files, before in zip(scans, digests, strict=True):
        if files.digests() != before:  # the sidecar would name other files than were denoised
            raise DifusionError(one_line(f"{files.dwi}: changed while it was denoised. Run again."))


def read_and_prepare(
    scans: Sequence[ScanFiles],
    noise_in: PathLike | None,
    settings: Settings,
    runtime: Runtime,
    deliveries: Sequence[Delivery] = (),
) -> tuple[PreparedScan, list[Member]]:
    """Read series as one scan, if it can give these `deliveries`; measure its noise and motion."""
    require_memory_for(_open(scans, settings), deliveries)
    given = None
    if noise_in:
        given = GivenNoise(noise_in, open_noise(noise_in, open_image(scans[0].dwi)).read())
    with stage("Reading", runtime):
        scan, members = _read(scans, settings, not noise_in)
    prepared = prepare_scan(scan, runtime, settings.coils, given)
    return prepared.with_output_type(settings.output_type), members


def require_memory_for(sources: Sequence[Source], deliveries: Sequence[Delivery]) -> None:
    """Refuse series that, denoised as one and with all that they are to give, would not fit."""
    first = sources[0]
    shape = *first.image.shape[:3], sum(source.image.shape[3] for source in sources)
    error = _wanted("error", deliveries) or any(delivery.draws for delivery in deliveries)
    residual = _wanted("residual", deliveries)
    require_scan_memory(first.image.path, shape, first.has_phase, error, residual)


def train_or_resume(
    scan: PreparedScan,
    scans: Sequence[ScanFiles],
    settings: Settings,
    runtime: Runtime,
    work_dir: Path,
) -> Path:
    """The file of a model trained on `scan`, going on from what an earlier try left."""
    from pydra_difusion.method.pipeline import train_model

    with TemporaryDirectory(dir=make_folder(work_dir)) as scratch:
        estimate = save_estimate(Path(scratch, "noise.safetensors"), scan)
        checkpoints = checkpoints_in(work_dir, scans, [estimate], settings)
    path = checkpoints.folder / "model.safetensors"
    with suppress(InputError):  # it is missing, or damaged
        load_model(path)
        return path
    return train_model([lambda: scan], settings, runtime, checkpoints).save(path)


def checkpoints_in(
    work_dir: Path, scans: Sequence[ScanFiles], estimates: Sequence[PathLike], settings: Settings
) -> Checkpoints:
    """Those of one training, whichever worker began it."""
    inputs = [[scan.digests() for scan in scans], [digest(file) for file in estimates]]
    return Checkpoints(work_dir / "checkpoints" / training_key(inputs, settings))


def write_sigma(scan: PreparedScan, files: ScanFiles) -> Path:
    """Write the noise level σ as an image in the current folder."""
    return write_image("sigma.nii", scan.stack.to_image(scan.noise.sigma), open_image(files.dwi))


def denoise_and_deliver(
    scan: PreparedScan,
    members: Sequence[Member],
    scans: Sequence[ScanFiles],
    deliveries: Sequence[Delivery],
    model: PathLike,
    settings: Settings,
    runtime: Runtime,
    shards: Iterable[DenoisedSlice] | None = None,
) -> np.ndarray:
    """Denoise `scan` in place, and return the result once each delivery has all but its error."""
    from pydra_difusion.method.pipeline import apply_model
    from pydra_difusion.method.sidecar import describe

    trained, sources = load_model(model), _open(scans, settings)
    digests = [files.digests() | {"model_sha256": digest(model)} for files in scans]
    outcome = apply_model(scan, trained, settings, runtime, shards)
    for message in outcome.warnings:
        log.warning("%s: %s", scan.stack.scan.name, message)
    commented = []
    for place, (source, delivery) in enumerate(zip(sources, deliveries, strict=True)):
        record = describe(outcome, scan, trained, digests, members, place)
        delivery.write_sidecar(source.fields | record)
        commented.append(delivery.with_warnings(record["warnings"]))
        level = members[place].level(scan.noise.levels) if len(members) > 1 else 1
        delivery.write("sigma", scan.stack.to_image(scan.noise.sigma) * level)
    result = scan.with_output_type(settings.output_type).result(
        sources[0].gives_complex(settings.output_type)
    )
    with stage("Writing", runtime):
        _deliver("denoised", result, members, commented)
    if _wanted("residual", deliveries):
        raw, _ = _read(scans, settings, any(member.scale != 1 for member in members))
        _deliver("residual", _residual(raw, scan, result, settings), members, deliveries)
    return result


def error_bars(
    raw: PreparedScan,
    denoised: PathLike | np.ndarray,
    model: PathLike,
    settings: Settings,
    runtime: Runtime,
) -> "ErrorBars":
    """Those of `denoised`, which was made of `raw`."""
    from pydra_difusion.method.trust.error import ErrorBars

    if not isinstance(denoised, np.ndarray):
        if (image := open_image(denoised)).shape != raw.stack.scan.data.shape:
            cause = f"has another shape than {raw.stack.scan.name}"
            raise refusal(denoised, cause, "Give the result of that scan")
        denoised = image.read()
    return ErrorBars(
        raw.with_output_type(settings.output_type), denoised, load_model(model), settings, runtime
    )


def write_error(
    bars: "ErrorBars", files: ScanFiles, with_error: bool, draws: int
) -> tuple[Path | None, list[Path]]:
    """Write to the current folder the error if it is asked for, and each draw as it is made."""
    raw, names = open_image(files.dwi), draw_paths("denoised.nii", draws)
    error = write_image("error.nii", bars.rms(), raw) if with_error else None
    return error, [write_image(name, bars.draw(n), raw) for n, name in enumerate(names, 1)]


def _residual(raw: Scan, scan: PreparedScan, result: np.ndarray, settings: Settings) -> np.ndarray:
    """`raw`, as an image of the type of the `result` of `scan`, less that. It overwrites `raw`."""
    before = raw.data
    if np.iscomplexobj(result):
        assert raw.complex_data is not None
        before = raw.complex_data
    elif settings.output_type == "real":
        turned = PreparedScan.of(raw, scan.noise, scan.motion)
        before = turned.with_output_type(settings.output_type).result(False)
    with np.errstate(invalid="ignore"):
        return np.subtract(before, result, out=before)


def _open(scans: Sequence[ScanFiles], settings: Settings) -> list[Source]:
    return [files.open(settings.b0_threshold) for files in scans]


def _read(
    scans: Sequence[ScanFiles], settings: Settings, rescale: bool
) -> tuple[Scan, list[Member]]:
    """Series that share a given noise have one gain, and must stay in its units."""
    sources = _open(scans, settings)
    volumes = sum(source.image.shape[3] for source in sources)
    return join_scans([source.read for source in sources], volumes, rescale)


def _wanted(name: str, deliveries: Sequence[Delivery]) -> bool:
    return any(delivery.path(name) for delivery in deliveries)


def _deliver(
    name: str, values: np.ndarray, members: Sequence[Member], deliveries: Sequence[Delivery]
) -> None:
    for member, delivery in zip(members, deliveries, strict=True):
        delivery.write(name, member.part_of(values))
