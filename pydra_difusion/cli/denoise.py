"""``difusion denoise``."""

import math
from pathlib import Path

import attrs

from pydra_difusion.cli.context import Context, scan_files
from pydra_difusion.cli.options import ScanOptions
from pydra_difusion.scan.export import Export, plan_draws
from pydra_difusion.scan.formats import copy_image, require_fit
from pydra_difusion.scan.outputs import require_image_name, scan_inputs, stale_tables
from pydra_difusion.scan.tables import beside
from pydra_difusion.support.alerts import warn
from pydra_difusion.support.files import copy, load_json, write_json


def run(
    context: Context,
    dwi: Path,
    scan: ScanOptions,
    out: Path,
    noise: Path | None,
    report: Path | None,
    faults: Path | None = None,
    error: Path | None = None,
    draws: int = 0,
) -> None:
    """Check everything, denoise, and put the results in place."""
    context.require_error_bars(bool(error), draws)
    files = scan_files(dwi, scan)
    source, sidecar = context.open(files, scan.noise_in), beside(out, ".json")
    for image in (out, noise, error):
        require_image_name(image)
    export = Export.plan(out, files, source)
    drawn, earlier_draws = plan_draws(out, draws, files, source)
    for image in filter(None, (noise, error)):
        require_fit(image, source.image, is_complex=False)
    of_draws = [path for draw in drawn for path in (draw.target, *draw.tables)]
    with context.claim(
        [out, sidecar, *export.tables, noise, report, faults, error, *of_draws],
        [*scan_inputs(files), scan.noise_in],
        stale=[*stale_tables(out, files, source, context.settings.b0_threshold), *earlier_draws],
        size=2 * 4 * (1 + bool(error) + draws) * math.prod(source.image.shape),
    ) as outputs:
        if context.needs_pydra or report or faults:
            from pydra_difusion.workflows.denoise import Denoise
            from pydra_difusion.workflows.study import DenoiseAndReport

            ports = context.workflow_inputs(files, scan.noise_in)
            ports |= {"with_error": bool(error), "draws": draws}
            task = (
                DenoiseAndReport(**ports, title=dwi.name) if report or faults else Denoise(**ports)
            )
            result = context.submit(task, outputs.work_dir)
            if report:
                copy(result.report, outputs.staged(report))
            if faults:
                copy(result.faults, outputs.staged(faults))
        else:
            from pydra_difusion.method.files import denoise_files

            chosen = context.model_file, context.settings, context.runtime
            result = denoise_files(
                files, scan.noise_in, *chosen, outputs.work_dir, bool(error), draws
            )
        record = load_json(result.sidecar)
        record["input"]["file"] = dwi.name
        write_json(outputs.staged(sidecar), record)
        for each, series in zip((export, *drawn), (result.denoised, *result.drawn), strict=True):
            attrs.evolve(each, target=outputs.staged(each.target)).write(series)
        for path, made in ((noise, result.sigma), (error, result.error)):
            if path:
                copy_image(made, outputs.staged(path), source.image)
    warn(dwi, record["warnings"])
    written = out, *export.tables, noise, report, faults, error, *(draw.target for draw in drawn)
    for path in filter(None, written):
        context.say(f"Wrote {path}")
