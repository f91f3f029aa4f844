"""From a scan's files to the result's files. Each step writes to the current folder."""

from collections.abc import Iterable, Sequence
from contextlib import chdir, suppress
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from pydra_difusion.method.denoiser import DenoisedVolume
from pydra_difusion.method.model import load_model
from pydra_difusion.method.noise.given import GivenNoise
from pydra_difusion.method.pipeline import apply_model, train_model
from pydra_difusion.method.prepare.prepared import PreparedScan, prepare_scan
from pydra_difusion.method.prepare.stored import save_estimate
from pydra_difusion.method.sidecar import describe
from pydra_difusion.method.training.checkpoint import Checkpoints, training_key
from pydra_difusion.scan.export import draw_paths
from pydra_difusion.scan.formats import open_image, write_image
from pydra_difusion.scan.source import ScanFiles, open_noise
from pydra_difusion.settings import Runtime, Settings
from pydra_difusion.support.errors import DifusionError, InputError, one_line, refusal
from pydra_difusion.support.files import PathLike, digest, make_folder, write_json
from pydra_difusion.support.messages import log

if TYPE_CHECKING:
    from pydra_difusion.method.trust.error import ErrorBars


class Results(NamedTuple):
    """The files of a run, under the names of the ports of the workflow `Denoise`."""

    denoised: Path
    sidecar: Path
    sigma: Path
    error: Path | None = None
    drawn: Sequence[Path] = ()


def denoise_files(
    files: ScanFiles,
    noise_in: PathLike | None,
    model: PathLike | None,
    settings: Settings,
    runtime: Runtime,
    work_dir: Path,
    with_error: bool = False,
    draws: int = 0,
) -> Results:
    """Estimate the noise, train unless given a `model`, and denoise, all in this process."""
    files = ScanFiles._make(file and Path(file).absolute() for file in files)
    digests = files.digests()
    scan = read_and_prepare(files, noise_in, settings, runtime)
    model = Path(model or train_or_resume(scan, files, settings, runtime, work_dir)).absolute()
    with chdir(make_folder(work_dir)):
        sigma = write_sigma(scan, files)
        denoised, sidecar = denoise_and_write(scan, files, model, settings, runtime)
        results = Results(denoised, sidecar, sigma)
        if with_error or draws:  # the raw values were overwritten, so they are read again
            scan = PreparedScan.of(files.load(settings.b0_threshold), scan.noise, scan.motion)
            bars = error_bars(scan, denoised, model, settings, runtime)
            results = Results(*results[:3], *write_error(bars, files, with_error, draws))
    if files.digests() != digests:  # the sidecar would name other files than were denoised
        raise DifusionError(one_line(f"{files.dwi}: changed while it was denoised. Run again."))
    return results


def read_and_prepare(
    files: ScanFiles, noise_in: PathLike | None, settings: Settings, runtime: Runtime
) -> PreparedScan:
    """Read a scan, and measure its noise and its motion."""
    source = files.open(settings.b0_threshold)
    given = GivenNoise(noise_in, open_noise(noise_in, source.image).read()) if noise_in else None
    return prepare_scan(source.load(), runtime, settings.coils, given)


def train_or_resume(
    scan: PreparedScan, files: ScanFiles, settings: Settings, runtime: Runtime, work_dir: Path
) -> Path:
    """The file of a model trained on `scan`, going on from what an earlier try left."""
    estimate = save_estimate(work_dir / "noise.safetensors", scan)
    checkpoints = checkpoints_in(work_dir, [files], [estimate], settings)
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
    """Write the noise level σ as an image."""
    return write_image("sigma.nii", scan.stack.to_image(scan.noise.sigma), open_image(files.dwi))


def denoise_and_write(
    scan: PreparedScan,
    files: ScanFiles,
    model: PathLike,
    settings: Settings,
    runtime: Runtime,
    shards: Iterable[DenoisedVolume] | None = None,
) -> tuple[Path, Path]:
    """Denoise `scan` in place, and write it and its sidecar."""
    trained, raw = load_model(model), open_image(files.dwi)
    digests = files.digests() | {"model_sha256": digest(model)}
    outcome = apply_model(scan, trained, settings, runtime, shards)
    for message in outcome.warnings:
        log.warning("%s: %s", scan.stack.scan.name, message)
    sidecar = describe(outcome, scan, trained, digests)
    image = write_image("denoised.nii", scan.result(raw.is_complex), raw)
    return image, write_json("denoised.json", sidecar)


def error_bars(
    raw: PreparedScan, denoised: PathLike, model: PathLike, settings: Settings, runtime: Runtime
) -> "ErrorBars":
    """Those of the file `denoised`, which was made of `raw`."""
    from pydra_difusion.method.trust.error import ErrorBars

    result = open_image(denoised)
    if result.shape != raw.stack.scan.data.shape:
        cause = f"has another shape than {raw.stack.scan.name}"
        raise refusal(denoised, cause, "Give the result of that scan")
    return ErrorBars(raw, result.read(), load_model(model), settings, runtime)


def write_error(
    bars: "ErrorBars", files: ScanFiles, with_error: bool, draws: int
) -> tuple[Path | None, list[Path]]:
    """Write the error as an image if that is asked for, and each draw as soon as it is made."""
    raw, names = open_image(files.dwi), draw_paths("denoised.nii", draws)
    error = write_image("error.nii", bars.rms(), raw) if with_error else None
    return error, [write_image(name, bars.draw(n), raw) for n, name in enumerate(names, 1)]
