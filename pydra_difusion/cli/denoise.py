"""``difusion denoise``."""

import math
from pathlib import Path
from typing import Any

import attrs

from pydra_difusion.cli.context import Context, scan_files
from pydra_difusion.cli.mrtrix import uses_mrtrix_noise, with_history
from pydra_difusion.cli.pipes import PIPE, Pipes
from pydra_difusion.cli.series import AND, SeriesOptions, with_shared_options
from pydra_difusion.scan.delivery import Delivery, draw_names
from pydra_difusion.scan.export import Export
from pydra_difusion.scan.formats import on_grid_of, open_image
from pydra_difusion.scan.outputs import Outputs, require_image_name, scan_inputs, stale_tables
from pydra_difusion.scan.source import ScanFiles
from pydra_difusion.scan.tables import beside
from pydra_difusion.support.alerts import warn
from pydra_difusion.support.errors import InputError
from pydra_difusion.support.files import Json, copy, load_json, write_text

_COMPLEX_SIGMA = (
    "writes the σ of each real channel. For complex data, dwidenoise's map is √2 times as large, "
    "so multiply by √2 to compare them."
)


class _Series:
    """One input, and where its results go. Making it checks both."""

    def __init__(self, options: SeriesOptions, context: Context, lone_volume: bool) -> None:
        settings = context.settings
        self.dwi = options.dwi
        self.asked = asked = options.outputs
        context.require_error_bars(bool(asked.error), asked.draws)
        self.files = files = scan_files(options.dwi, options.scan)
        self.source = source = context.open(files, options.scan.noise_in, lone_volume)
        images = {"sigma": asked.noise, "residual": asked.residual, "error": asked.error}
        for image in (options.out, *images.values()):
            require_image_name(image)
        self.sidecar = sidecar = asked.sidecar or beside(options.out, ".json")
        self.delivery = delivery = Delivery.plan(
            files, source, settings.output_type, options.out, sidecar, asked.draws, **images
        ).with_fields(with_history(source.fields))
        #: All that will be written, the result first.
        self.paths = [*delivery.paths, *filter(None, (asked.report, asked.faults))]
        #: The files that would not describe the new result.
        self.stale = stale_tables(options.out, files, source, settings.b0_threshold)
        self.stale += delivery.earlier_draws
        bytes_per_value = 8 if source.gives_complex(settings.output_type) else 4
        count = len(delivery.exports.keys() - {"sigma"})
        #: The bytes of its 4D outputs.
        self.size = count * bytes_per_value * math.prod(source.image.shape)
        self.warnings: list[str] = []


def run(given: list[SeriesOptions]) -> None:
    """Check everything, denoise, and put the results in place."""
    with Pipes() as pipes:
        given = with_shared_options([_through_pipes(options, pipes) for options in given])
        context = Context(given[0].options)
        noise_in = given[0].scan.noise_in
        if len(given) > 1 and context.model:
            hint = "Leave it out, or denoise each series with a command of its own"
            raise InputError("--model", f"serves one series, and {AND} gives several", hint)
        series = [_Series(options, context, lone_volume=len(given) > 1) for options in given]
        hint = "Denoise each with a command of its own"
        for each in series[1:]:
            on_grid_of(each.source.image, series[0].source.image, hint)
        paths = [path for each in series for path in each.paths]
        inputs = [noise_in, *(path for each in series for path in scan_inputs(each.files))]
        stale = [path for each in series for path in each.stale]
        size = (1 + context.needs_pydra) * sum(each.size for each in series)
        with context.claim(paths, inputs, stale, size) as outputs:
            for group in _groups(series):
                _denoise(context, group, noise_in, outputs)
            for each in series:
                if not pipes.holds(each.sidecar):  # a piped image has no file, and is listed as "-"
                    dash = each.sidecar.parent / PIPE
                    outputs.record(
                        each.sidecar, (dash if pipes.holds(p) else p for p in each.paths)
                    )
        for each in series:
            warn(each.dwi, each.warnings)
            if each.source.image.is_complex and each.asked.noise and uses_mrtrix_noise():
                warn("-noise", [_COMPLEX_SIGMA])
            for path in each.paths:
                if path != each.sidecar and not pipes.holds(path):
                    context.say(f"Wrote {path}")
        pipes.flush()


def _through_pipes(options: SeriesOptions, pipes: Pipes) -> SeriesOptions:
    """Put a temporary file in the place of each ``-``."""
    dwi = pipes.receive(options.dwi)
    inputs = {
        name: pipes.receive(getattr(options.scan, name))
        for name in ("phase", "imaginary", "mask", "noise_in")
    }
    asked = options.outputs
    if PIPE in (asked.report, asked.faults, asked.sidecar):
        raise InputError(PIPE, "is MRtrix's pipe, which takes only images", "Give a file name")
    if options.out == PIPE and asked.draws:
        raise InputError("--draws", "are named after the result, which is piped", "Give it a name")
    out = pipes.send(options.out)
    images: dict[str, Any] = {
        name: pipes.send(getattr(asked, name)) for name in ("noise", "residual", "error")
    }
    scan = attrs.evolve(options.scan, **inputs)
    return SeriesOptions(dwi, out, attrs.evolve(asked, **images), scan, options.options)


def _groups(series: list[_Series]) -> list[list[_Series]]:
    if len(series) == 1:
        return [series]
    from pydra_difusion.method.joined import Candidate, group_series

    groups, notes = group_series([Candidate.of(each.source) for each in series])
    for index, note in notes:
        warn(series[index].dwi, [note])
    return [[series[index] for index in group] for group in groups]


def _denoise(
    context: Context, group: list[_Series], noise_in: Path | None, outputs: Outputs
) -> None:
    """Stage all outputs of one group, and note the warnings about each series."""
    from pydra_difusion.method.files import denoise_files

    work_dir = context.work_dir(outputs.work_dir)
    scans = [each.files for each in group]
    deliveries = [each.delivery.moved(outputs.staged) for each in group]
    for index, (each, delivery) in enumerate(zip(group, deliveries, strict=True)):
        if each.asked.report or each.asked.faults:  # which need σ, though the user may not
            scratch = Export(outputs.work_dir / f"sigma-{index}.nii", each.source.image)
            delivery.exports.setdefault("sigma", scratch)
    if context.needs_pydra:
        _submit(context, scans, deliveries, noise_in, work_dir)
    else:
        chosen = context.model_file, context.settings, context.runtime
        denoise_files(scans, deliveries, noise_in, *chosen, work_dir)
    for each, delivery in zip(group, deliveries, strict=True):
        record = _with_names(load_json(delivery.sidecar), each, group)
        delivery.write_sidecar(record)
        each.warnings = record["warnings"]
        if each.asked.report or each.asked.faults:
            _write_report(each, delivery, record, outputs)


def _submit(
    context: Context,
    scans: list[ScanFiles],
    deliveries: list[Delivery],
    noise_in: Path | None,
    work_dir: Path,
) -> None:
    """Run the stages of `denoise_files` as Pydra tasks, and copy the results out of the cache."""
    from pydra_difusion.method.files import is_wanted, open_group
    from pydra_difusion.tasks.joining import by_series, joined_inputs, joining_task
    from pydra_difusion.workflows.denoise import Denoise

    residual = is_wanted("residual", deliveries)
    error = is_wanted("error", deliveries)
    draws = len(deliveries[0].draws)
    if context.runs_here:
        open_group(scans, context.settings, context.runtime).check(error or draws > 0, residual)
    extras = {"with_residual": residual, "with_error": error, "draws": draws}
    ports = [context.workflow_inputs(files, noise_in) | extras for files in scans]
    if len(scans) == 1:
        results = [context.submit(Denoise(**ports[0]), work_dir)]
    else:
        results = by_series(context.submit(joining_task(**joined_inputs(ports)), work_dir))
    for delivery, result in zip(deliveries, results, strict=True):
        copy(result.sidecar, delivery.sidecar)
        commented = delivery.with_warnings(load_json(result.sidecar)["warnings"])
        for name in ("denoised", "sigma", "residual", "error"):
            commented.write(name, getattr(result, name))
        for name, draw in zip(draw_names(draws), result.drawn, strict=True):
            commented.write(name, draw)


def _with_names(record: Json, series: _Series, group: list[_Series]) -> Json:
    """Add the names of the inputs and the command line, which a cache does not know."""
    record["input"]["file"] = series.dwi.name
    if record["joined"]:
        for entry, member in zip(record["joined"]["series"], group, strict=True):
            entry["file"] = member.dwi.name
    return record | with_history(series.source.fields) if "command_history" in record else record


def _write_report(series: _Series, staged: Delivery, record: Json, outputs: Outputs) -> None:
    """Make the report and the table of faults from the staged images."""
    from pydra_difusion.report.page import run_page
    from pydra_difusion.report.quality import faults_table
    from pydra_difusion.report.viewer import contents_of

    source = series.source
    sigma = on_grid_of(open_image(staged.exports["sigma"].target), source.image).read()[..., 0]
    denoised = staged.exports["denoised"].target
    contents = contents_of(source, denoised, sigma, record, staged.path("error"))
    if series.asked.faults:
        write_text(outputs.staged(series.asked.faults), faults_table(contents.quality.record))
    if series.asked.report:
        page = run_page(series.dwi.name, contents, sigma, record)
        write_text(outputs.staged(series.asked.report), page)
