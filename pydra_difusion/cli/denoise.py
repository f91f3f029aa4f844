"""``difusion denoise``."""

import math
from collections.abc import Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

import attrs

from pydra_difusion.cli.context import Context, scan_files
from pydra_difusion.cli.mrtrix import note_on_noise_map, with_history
from pydra_difusion.cli.pipes import PIPE, Pipes, pipes
from pydra_difusion.cli.series import AND, SeriesOptions, with_shared_options
from pydra_difusion.scan.delivery import Delivery, draw_names
from pydra_difusion.scan.formats import on_grid_of
from pydra_difusion.scan.outputs import Outputs, require_image_name, scan_inputs, stale_tables
from pydra_difusion.scan.source import ScanFiles, Source
from pydra_difusion.scan.tables import beside
from pydra_difusion.support.alerts import warn
from pydra_difusion.support.errors import refusal
from pydra_difusion.support.files import copy, load_json

_ONE_GRID = "Denoise each with a command of its own"


class _Series(NamedTuple):
    """One input that has been checked, and where its results go."""

    options: SeriesOptions
    files: ScanFiles
    source: Source
    delivery: Delivery

    @property
    def pages(self) -> dict[str, Path]:
        """What is asked of the report, by its port."""
        named = {"report": self.options.outputs.report, "faults": self.options.outputs.faults}
        return {port: path for port, path in named.items() if path}


def run(given: Sequence[SeriesOptions]) -> None:
    """Check everything, denoise, and put the results in place."""
    with pipes() as ends:
        asked = with_shared_options([_through_pipes(options, ends) for options in given])
        first = asked[0]
        context = Context(first.method, first.sampling, first.execution, first.general)
        if len(asked) > 1 and context.model:
            cure = "Leave it out, or denoise each series with a command of its own"
            raise refusal("--model", f"serves one series, and {AND} gives several", cure)
        series = [_plan(context, options, len(asked) > 1) for options in asked]
        paths = [path for each in series for path in (*each.delivery.paths, *each.pages.values())]
        inputs = [first.scan.noise_in, *(p for each in series for p in scan_inputs(each.files))]
        stale = [path for each in series for path in _stale(context, each)]
        needs_pydra = bool(context.needs_pydra or any(each.pages for each in series))
        size = (1 + needs_pydra) * sum(_size(context, each) for each in series)
        for each in series[1:]:
            on_grid_of(each.source.image, series[0].source.image, _ONE_GRID)
        warnings = {}
        with context.claim(paths, inputs, stale, size) as outputs:
            for group in _groups(series):
                (_with_pydra if needs_pydra else _here)(context, group, outputs)
                for each in group:
                    warnings[each.options.dwi] = _name_inputs(each, group, outputs)
                    _record_outputs(each, outputs, ends)
        for dwi, messages in warnings.items():
            warn(dwi, messages)
        for each in series:
            if each.source.image.is_complex and each.options.outputs.noise:
                warn("-noise", note_on_noise_map())
        sidecars = [each.delivery.sidecar for each in series]
        for path in (path for path in paths if path not in sidecars and not ends.holds(path)):
            context.say(f"Wrote {path}")


def _through_pipes(options: SeriesOptions, ends: Pipes) -> SeriesOptions:
    dwi, scan, outputs = ends.receive(options.dwi), options.scan, options.outputs
    images_in = {
        n: ends.receive(getattr(scan, n)) for n in ("phase", "imaginary", "mask", "noise_in")
    }
    if options.out == PIPE and outputs.draws:
        raise refusal("--draws", "are named after the result, which is piped", "Give it a name")
    if PIPE in (outputs.report, outputs.faults, outputs.sidecar):
        raise refusal(PIPE, "is MRtrix's pipe, which takes only images", "Give a file name")
    out = ends.send(options.out)
    images_out: dict[str, Any] = {
        n: ends.send(getattr(outputs, n)) for n in ("noise", "residual", "error")
    }
    assert dwi
    assert out
    scan, outputs = attrs.evolve(scan, **images_in), attrs.evolve(outputs, **images_out)
    return attrs.evolve(options, dwi=dwi, out=out, scan=scan, outputs=outputs)


def _plan(context: Context, options: SeriesOptions, one_of_several: bool) -> _Series:
    asked, files = options.outputs, scan_files(options.dwi, options.scan)
    context.require_error_bars(bool(asked.error), asked.draws)
    source = context.open(files, options.scan.noise_in, lone_volume=one_of_several)
    images = {"sigma": asked.noise, "residual": asked.residual, "error": asked.error}
    for image in (options.out, *images.values()):
        require_image_name(image)
    named = options.out, asked.sidecar or beside(options.out, ".json")
    output_type = context.settings.output_type
    delivery = Delivery.plan(files, source, output_type, *named, asked.draws, False, **images)
    return _Series(options, files, source, delivery.with_fields(with_history(source.fields)))


def _stale(context: Context, series: _Series) -> list[Path]:
    threshold = context.settings.b0_threshold
    tables = stale_tables(series.options.out, series.files, series.source, threshold)
    return [*tables, *series.delivery.earlier_draws]


def _size(context: Context, series: _Series) -> float:
    """The bytes of its images."""
    value = 8 if series.source.gives_complex(context.settings.output_type) else 4
    return (
        value
        * len(series.delivery.exports.keys() - {"sigma"})
        * math.prod(series.source.image.shape)
    )


def _groups(series: list[_Series]) -> list[list[_Series]]:
    if len(series) == 1:
        return [series]
    from pydra_difusion.method.joined import Candidate, group_series

    groups, notes = group_series([Candidate.of(each.source) for each in series])
    for place, note in notes:
        warn(series[place].options.dwi, [note])
    return [[series[place] for place in group] for group in groups]


def _here(context: Context, group: list[_Series], outputs: Outputs) -> None:
    from pydra_difusion.method.files import denoise_files

    scans, deliveries = [s.files for s in group], [s.delivery.moved(outputs.staged) for s in group]
    chosen = group[0].options.scan.noise_in, context.model_file, context.settings, context.runtime
    denoise_files(scans, deliveries, *chosen, outputs.work_dir)


def _with_pydra(context: Context, group: list[_Series], outputs: Outputs) -> None:
    from pydra_difusion.method.files import require_memory_for
    from pydra_difusion.workflows.study import ReportRun

    if context.runs_here:
        require_memory_for([each.source for each in group], [each.delivery for each in group])
    for each, result in zip(group, _submitted(context, group, outputs), strict=True):
        staged = each.delivery.moved(outputs.staged)
        staged = staged.with_warnings(load_json(result.sidecar)["warnings"])
        copy(result.sidecar, staged.sidecar)
        for name in ("denoised", "sigma", "residual", "error"):
            staged.write(name, getattr(result, name))
        for name, draw in zip(draw_names(len(result.drawn)), result.drawn, strict=True):
            staged.write(name, draw)
        if each.pages:
            scan = {port: file for port, file in each.files._asdict().items() if port != "mask"}
            made = {p: getattr(result, p) for p in ("denoised", "sidecar", "sigma", "error")}
            title, threshold = each.options.dwi.name, context.settings.b0_threshold
            task = ReportRun(**scan, **made, title=title, b0_threshold=threshold)
            reported = context.submit(task, outputs.work_dir)
            for port, path in each.pages.items():
                copy(getattr(reported, port), outputs.staged(path))


def _submitted(context: Context, group: list[_Series], outputs: Outputs) -> list[SimpleNamespace]:
    """The outputs that Pydra gives for each series."""
    from pydra_difusion.tasks.joining import by_series, joined_inputs, joining_task
    from pydra_difusion.workflows.denoise import Denoise

    first = group[0].options
    extras = {
        "with_residual": any(each.options.outputs.residual for each in group),
        "with_error": any(each.options.outputs.error for each in group),
        "draws": first.outputs.draws,
    }
    ports = [context.workflow_inputs(each.files, first.scan.noise_in) | extras for each in group]
    if len(group) == 1:
        return [context.submit(Denoise(**ports[0]), outputs.work_dir)]
    return by_series(context.submit(joining_task(**joined_inputs(ports)), outputs.work_dir))


def _name_inputs(series: _Series, group: list[_Series], outputs: Outputs) -> list[str]:
    """Add the names, which a cache does not know, to the staged sidecar. Return its warnings."""
    staged = series.delivery.moved(outputs.staged)
    record = load_json(staged.sidecar)
    record["input"]["file"] = series.options.dwi.name
    if record["joined"]:
        for entry, member in zip(record["joined"]["series"], group, strict=True):
            entry["file"] = member.options.dwi.name
    if "command_history" in record:
        record |= with_history(series.source.fields)
    staged.write_sidecar(record)
    return record["warnings"]


def _record_outputs(series: _Series, outputs: Outputs, ends: Pipes) -> None:
    """An image that went through a pipe has no file, and is listed as ``-``."""
    sidecar, paths = series.delivery.sidecar, [*series.delivery.paths, *series.pages.values()]
    if not ends.holds(sidecar):
        outputs.record(sidecar, (sidecar.parent / PIPE if ends.holds(p) else p for p in paths))
