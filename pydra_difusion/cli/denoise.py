"""``difusion denoise``."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import attrs

from pydra_difusion.cli.context import Context, scan_files
from pydra_difusion.cli.mrtrix import uses_mrtrix_noise, with_history
from pydra_difusion.cli.pipes import PIPE, Pipes, pipes
from pydra_difusion.cli.series import AND, SeriesOptions, shared_option
from pydra_difusion.scan.delivery import Delivery, draw_names
from pydra_difusion.scan.export import Export
from pydra_difusion.scan.formats import Image, on_grid_of, open_image
from pydra_difusion.scan.formats.magnitude import real_valued
from pydra_difusion.scan.outputs import Outputs, require_image_name, scan_inputs, stale_tables
from pydra_difusion.scan.source import ScanFiles, Source
from pydra_difusion.scan.tables import beside
from pydra_difusion.support.alerts import warn
from pydra_difusion.support.errors import InputError
from pydra_difusion.support.files import Json, copy, load_json, write_text

_COMPLEX_SIGMA = (
    "writes the σ of each real channel. For complex data, dwidenoise's map is √2 times as large, "
    "so multiply by √2 to compare them."
)


class _Series(NamedTuple):
    """One input that has been checked, and where its results go."""

    dwi: Path
    files: ScanFiles
    source: Source
    delivery: Delivery
    stale: list[Path]  # files that would not describe the new result
    report: Path | None
    faults: Path | None

    @property
    def paths(self) -> list[Path]:
        """All that will be written, the result first."""
        return [*self.delivery.paths, *filter(None, (self.report, self.faults))]


def run(given: Sequence[SeriesOptions]) -> None:
    """Check everything, denoise, and put the results in place."""
    with pipes() as ends:
        given = [_through_pipes(options, ends) for options in given]
        context = Context(shared_option("options", given))
        if len(given) > 1 and context.model:
            hint = "Leave it out, or denoise each series with a command of its own"
            raise InputError("--model", f"serves one series, and {AND} gives several", hint)
        noise_in = shared_option("noise_in", [options.scan for options in given])
        series = _plan(context, given, noise_in)
        paths = [path for each in series for path in each.paths]
        inputs = [noise_in, *(path for each in series for path in scan_inputs(each.files))]
        stale = [path for each in series for path in each.stale]
        size = (1 + context.needs_pydra) * sum(_size(context, each) for each in series)
        warnings: dict[Path, list[str]] = {}
        with context.claim(paths, inputs, stale, size) as outputs:
            for group in _groups(series):
                warnings |= _denoise(context, group, noise_in, outputs)
            for each in series:
                sidecar = each.delivery.sidecar
                if not ends.holds(sidecar):  # a piped image has no file, and is listed as "-"
                    listed = (sidecar.parent / PIPE if ends.holds(p) else p for p in each.paths)
                    outputs.record(sidecar, listed)
        for dwi, messages in warnings.items():
            warn(dwi, messages)
        for each in series:
            if each.source.image.is_complex and each.delivery.path("sigma") and uses_mrtrix_noise():
                warn("-noise", [_COMPLEX_SIGMA])
            for path in each.paths:
                if path != each.delivery.sidecar and not ends.holds(path):
                    context.say(f"Wrote {path}")


def _through_pipes(options: SeriesOptions, ends: Pipes) -> SeriesOptions:
    """Put a temporary file in the place of each ``-``."""
    dwi = ends.receive(options.dwi)
    inputs = {
        name: ends.receive(getattr(options.scan, name))
        for name in ("phase", "imaginary", "mask", "noise_in")
    }
    asked = options.outputs
    if PIPE in (asked.report, asked.faults, asked.sidecar):
        raise InputError(PIPE, "is MRtrix's pipe, which takes only images", "Give a file name")
    if options.out == PIPE and asked.draws:
        raise InputError("--draws", "are named after the result, which is piped", "Give it a name")
    out = ends.send(options.out)
    images: dict[str, Any] = {
        name: ends.send(getattr(asked, name)) for name in ("noise", "residual", "error")
    }
    scan = attrs.evolve(options.scan, **inputs)
    return SeriesOptions(dwi, out, attrs.evolve(asked, **images), scan, options.options)


def _plan(context: Context, given: Sequence[SeriesOptions], noise_in: Path | None) -> list[_Series]:
    """Check each series, and the names of its outputs."""
    settings = context.settings
    mask = shared_option("mask", [options.scan for options in given])
    draws = shared_option("draws", [options.outputs for options in given])
    series: list[_Series] = []
    for options in given:
        asked = options.outputs
        context.require_error_bars(bool(asked.error), draws)
        files = scan_files(options.dwi, options.scan)._replace(mask=mask)
        source = context.open(files, noise_in, lone_volume=len(given) > 1)
        if series:
            on_grid_of(
                source.image, series[0].source.image, "Denoise each with a command of its own"
            )
        images = {"sigma": asked.noise, "residual": asked.residual, "error": asked.error}
        for image in (options.out, *images.values()):
            require_image_name(image)
        sidecar = asked.sidecar or beside(options.out, ".json")
        delivery = Delivery.plan(
            files, source, settings.output_type, options.out, sidecar, draws, False, **images
        ).with_fields(with_history(source.fields))
        stale = stale_tables(options.out, files, source, settings.b0_threshold)
        stale += delivery.earlier_draws
        series.append(
            _Series(options.dwi, files, source, delivery, stale, asked.report, asked.faults)
        )
    return series


def _size(context: Context, series: _Series) -> float:
    """Estimate the bytes of a series' 4D outputs."""
    bytes_per_value = 8 if series.source.gives_complex(context.settings.output_type) else 4
    images = len(series.delivery.exports.keys() - {"sigma"})
    return bytes_per_value * images * math.prod(series.source.image.shape)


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
) -> dict[Path, list[str]]:
    """Stage all outputs of one group, and return the warnings about each series."""
    from pydra_difusion.method.files import denoise_files

    scans = [each.files for each in group]
    deliveries = [each.delivery.moved(outputs.staged) for each in group]
    for index, (each, delivery) in enumerate(zip(group, deliveries, strict=True)):
        if each.report or each.faults:  # which need σ, though the user may not
            scratch = Export(outputs.work_dir / f"sigma-{index}.nii", each.source.image)
            delivery.exports.setdefault("sigma", scratch)
    if context.needs_pydra:
        _submit(context, scans, deliveries, noise_in, outputs.work_dir)
    else:
        chosen = context.model_file, context.settings, context.runtime
        denoise_files(scans, deliveries, noise_in, *chosen, outputs.work_dir)
    warnings = {}
    for each, delivery in zip(group, deliveries, strict=True):
        record = _with_names(load_json(delivery.sidecar), each, group)
        delivery.write_sidecar(record)
        if each.report or each.faults:
            _write_report(each, delivery, record, outputs)
        warnings[each.dwi] = record["warnings"]
    return warnings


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
    from pydra_difusion.report.viewer import Contents
    from pydra_difusion.report.views import Viewpoint, Volumes

    source = series.source

    def image(name: str) -> Image:
        return real_valued(on_grid_of(open_image(staged.exports[name].target), source.image))

    view = Viewpoint(attrs.evolve(source, image=real_valued(source.image, source.imaginary)))
    denoised = Volumes(image("denoised"))
    sigma = image("sigma").read()[..., 0]
    error = Volumes(image("error")) if staged.path("error") else None
    contents = Contents(view, denoised, sigma, record, 2, error)
    if series.faults:
        write_text(outputs.staged(series.faults), faults_table(contents.quality.record))
    if series.report:
        arms = {"raw": contents.arm(view.raw), "difusion": contents.arm(denoised)}
        page = run_page(series.dwi.name, view, arms, sigma, record)
        write_text(outputs.staged(series.report), page)
