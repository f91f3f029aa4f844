"""``difusion denoise``."""

import math
from pathlib import Path

import attrs

from pydra_difusion.cli.context import Context, scan_files
from pydra_difusion.cli.options import ScanOptions
from pydra_difusion.scan.export import Export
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
) -> None:
    """Check everything, denoise, and put the results in place."""
    files = scan_files(dwi, scan)
    source, sidecar = context.open(files, scan.noise_in), beside(out, ".json")
    for image in (out, noise):
        require_image_name(image)
    export = Export.plan(out, files, source)
    if noise:
        require_fit(noise, source.image, is_complex=False)
    with context.claim(
        [out, sidecar, *export.tables, noise, report, faults],
        [*scan_inputs(files), scan.noise_in],
        stale=stale_tables(out, files, source, context.settings.b0_threshold),
        size=2 * 4 * math.prod(source.image.shape),
    ) as outputs:
        if context.needs_pydra or report or faults:
            from pydra_difusion.workflows.denoise import Denoise
            from pydra_difusion.workflows.study import DenoiseAndReport

            ports = context.workflow_inputs(files, scan.noise_in)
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
            result = denoise_files(files, scan.noise_in, *chosen, outputs.work_dir)
        record = load_json(result.sidecar)
        record["input"]["file"] = dwi.name
        write_json(outputs.staged(sidecar), record)
        attrs.evolve(export, target=outputs.staged(out)).write(result.denoised)
        if noise:
            copy_image(result.sigma, outputs.staged(noise), source.image)
    warn(dwi, record["warnings"])
    for path in filter(None, (out, *export.tables, noise, report, faults)):
        context.say(f"Wrote {path}")
