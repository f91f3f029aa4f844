"""``difusion regions``."""

from pathlib import Path

import attrs

from pydra_difusion.cli.context import Context, scan_files
from pydra_difusion.cli.options import ScanOptions
from pydra_difusion.evaluation.acquisition import Acquisition
from pydra_difusion.evaluation.alignment import Alignment
from pydra_difusion.evaluation.metrics import tsv
from pydra_difusion.evaluation.uncertainty import REGION_COLUMNS, region_statistics
from pydra_difusion.method.files import open_group
from pydra_difusion.method.pipeline import train_model
from pydra_difusion.scan.labels import read_labels
from pydra_difusion.scan.outputs import scan_inputs
from pydra_difusion.support.alerts import warn
from pydra_difusion.support.errors import InputError, UnavailableError
from pydra_difusion.support.files import write_text
from pydra_difusion.support.machine import thread_budget


def run(
    dwi: Path,
    labels: Path,
    out: Path,
    label_names: Path | None,
    draws: int,
    scan: ScanOptions,
    context: Context,
) -> None:
    """Denoise in this process, and write each region's FA and MD with their standard errors."""
    settings = context.settings
    runtime = context.runtime
    context.require_error_bars(True, draws)
    files = scan_files(dwi, scan)
    source = context.open(files, scan.noise_in)
    regions = read_labels(labels, source.image, label_names)
    acquisition = Acquisition(source.image.affine, source.gradients, thread_budget(runtime.threads))
    _require_tensor(dwi, acquisition)
    group = open_group([files], settings, runtime, scan.noise_in)
    group.check(error=True)
    with context.claim([out], [*scan_inputs(files), scan.noise_in, labels, label_names]) as outputs:
        result = group.denoise(
            lambda prepared: context.model or train_model([lambda: prepared], settings, runtime)
        )
        volumes = result.measurements
        _require_tensor(dwi, attrs.evolve(acquisition, gradients=acquisition.table.select(volumes)))
        denoised = result.denoised
        alignment = Alignment.of(denoised, result.motion, acquisition.voxel_size, source.slice_axis)
        series = map(result.error_bars().draw, range(1, draws + 1))
        rows = region_statistics(denoised, series, acquisition, regions, alignment, volumes)
        write_text(outputs.staged(out), tsv(REGION_COLUMNS, rows))
    warn(dwi, result.records[0]["warnings"])
    context.say(f"Wrote {out}")


def _require_tensor(dwi: Path, acquisition: Acquisition) -> None:
    try:
        _ = acquisition.table
    except UnavailableError as error:
        cause = f"allows no tensor fit. {str(error).rstrip('.')}"
        hint = "Give a scan of six directions and a b0, with its table"
        raise InputError(dwi, cause, hint) from None
