"""``difusion denoise``."""

from pathlib import Path

from pydra_difusion.cli.context import Context, scan_files
from pydra_difusion.cli.options import ScanOptions
from pydra_difusion.cli.outputs import (
    require_image_name,
    require_outputs,
    second_files,
    series_bytes,
)
from pydra_difusion.cli.telling import warn
from pydra_difusion.scan.export import Export
from pydra_difusion.scan.formats import copy_image, require_fit
from pydra_difusion.scan.tables import beside
from pydra_difusion.support.files import copy, load_json, write_json
from pydra_difusion.workflows.denoise import Denoise
from pydra_difusion.workflows.study import DenoiseAndReport


def run(
    context: Context,
    dwi: Path,
    scan: ScanOptions,
    out: Path,
    noise: Path | None,
    report: Path | None,
) -> None:
    """Check everything, run the workflow, and copy its results out of the cache."""
    files = scan_files(dwi, scan)
    source, sidecar = context.open(files, scan.noise_in), beside(out, ".json")
    for image in (out, noise):
        require_image_name(image)
    export = Export.plan(out, files, source)
    if noise:
        require_fit(noise, source.image, is_complex=False)
    outputs = [out, sidecar, *export.tables, noise, report]
    require_outputs(
        outputs,
        context.inputs(scan.noise_in, files),
        context.general.force,
        2 * series_bytes(source.image),
    )
    for line in second_files(context.inputs(scan.noise_in, files)):
        context.say(line)
    given = context.workflow_inputs(files, scan.noise_in)
    task = DenoiseAndReport(**given, title=dwi.name) if report else Denoise(**given)
    with context.work_dir(out.parent, out.name) as work_dir:
        result = context.submit(task, work_dir)
        record = load_json(result.sidecar)
        record["input"]["file"] = dwi.name
        if noise:
            copy_image(result.sigma, noise, source.image)
        if report:
            copy(result.report, report)
        export.write(result.denoised)
        write_json(sidecar, record)
    warn(dwi, record["warnings"])
    for path in filter(None, (out, *export.tables, noise, report)):
        context.say(f"Wrote {path}")
