"""``difusion bids``."""

import re
import sys
from pathlib import Path

from pydra_difusion.bids.companions import CompanionRules
from pydra_difusion.bids.group import write_group
from pydra_difusion.bids.layout import Dataset
from pydra_difusion.bids.names import parse_name
from pydra_difusion.bids.output import Output
from pydra_difusion.bids.plan import Plan, Request, joined_shape, make_plan
from pydra_difusion.bids.provenance import ErrorRequest, require_same_study
from pydra_difusion.bids.study import Study
from pydra_difusion.bids.validation import misnamed
from pydra_difusion.cli.context import Context
from pydra_difusion.cli.options import RunOptions, StudyOptions
from pydra_difusion.execution.workers import ProcessWorker
from pydra_difusion.report.study import WHOLE_STUDY
from pydra_difusion.scan.limits import memory_for_motion
from pydra_difusion.scan.outputs import require_folder
from pydra_difusion.support.alerts import warn
from pydra_difusion.support.errors import InputError, explain, one_line
from pydra_difusion.support.files import fingerprint
from pydra_difusion.support.machine import format_bytes
from pydra_difusion.support.messages import shown

_BYTES = {"K": 1e3, "M": 1e6, "": 1e6, "G": 1e9, "T": 1e12}
_MAX_LABELS = 4  # in the name of a summary


def run(bids_dir: Path, out_dir: Path, level: str, study: StudyOptions, options: RunOptions) -> int:
    """Plan the study, and do or list what is left."""
    context = Context(options)
    request = _request(context, study)
    participants = _labels("sub-", study.participant_label)
    sessions = _labels("ses-", study.session_id)
    dataset = Dataset(
        bids_dir, participants and participants + request.train_on, study.ignore or ()
    )
    images = _chosen_images(context, dataset, participants, sessions, study)
    faults = {} if study.skip_bids_validation else misnamed(dataset.root, images)
    if not (runs := [path for path in images if path in dataset.parts]):
        hint = "Check the labels, the filter file and .bidsignore"
        raise next(iter(faults.values()), None) or InputError(
            bids_dir, "has no DWI run for these participants and sessions", hint
        )
    require_folder(out_dir)
    output = Output(out_dir, dataset, None if level == "group" else study.raw_style)
    if not request.force:
        require_same_study(output, runs)
    if level == "group":
        labels = [f"sub-{label}" for label in participants] + [f"ses-{label}" for label in sessions]
        name = _summary_name(dataset, runs, labels, study)
        orphans = output.orphans(participants, sessions)
        with output.inputs.protected():
            for path in () if study.dry_run else write_group(output, runs, orphans, name):
                context.say(f"Wrote {path}")
        return 0

    plan = make_plan(output, [path for path in runs if path not in faults], request)
    for note in plan.notes:
        context.say(note)
    plan.failed |= faults
    if study.mem is not None:
        _fit_in_memory(context, plan, _parse_memory(study.mem))
    if study.dry_run:
        _list(plan)
    else:
        selection = fingerprint(study.participant_label, study.session_id)[:12]
        work_dir = context.work_dir(output.private / f".difusion-work-{selection}")
        keep_work = bool(context.execution.work_dir)
        with shown(context.runtime), output.inputs.protected():
            Study(output, plan, context.worker, work_dir, keep_work, context.say).run()
    for path, error in sorted(plan.failed.items()):
        print(f"difusion: error: {one_line(path.name)} failed: {explain(error)}", file=sys.stderr)
    if not plan.failed:
        return 0
    return 2 if all(isinstance(error, InputError) for error in plan.failed.values()) else 1


def _labels(prefix: str, given: list[str] | None) -> list[str]:
    return [label.removeprefix(prefix) for label in given or ()]


def _request(context: Context, study: StudyOptions) -> Request:
    """Refuse options that cannot go together, and gather the rest."""
    if study.train_on and context.model:
        raise InputError(
            "--train-on", "would train a model, and --model gives one", "Leave one out"
        )
    if study.train_on and not context.settings.entry.reusable:
        raise InputError("--train-on", f"{context.settings.method} has no model", "Leave it out")
    evaluates = study.evaluate or study.compare or study.labels or study.repeat
    if study.join and (study.train_on or context.model or evaluates):
        cause = (
            "cannot go with --train-on, --model, --evaluate, --compare, --labels or --repeat, "
            "which take runs singly"
        )
        raise InputError("--join", cause, "Leave one out")
    if context.settings.output_type == "complex":
        hint = "Choose real, or run 'difusion denoise'"
        raise InputError("output_type", "BIDS has no name for a complex image", hint)
    context.require_error_bars(study.error, study.draws)
    return Request(
        settings=context.settings,
        runtime=context.runtime,
        model=context.model,
        train_on=_labels("sub-", study.train_on),
        evaluation=context.config.evaluation if evaluates else None,
        compare=context.denoisers(study.compare),
        companions=CompanionRules(study.labels, study.label_names, study.repeat),
        error=ErrorRequest(study.error, study.draws),
        join=study.join,
        force=context.general.force,
        container=context.worker.container and context.worker.container.identity,
    )


def _chosen_images(
    context: Context,
    dataset: Dataset,
    participants: list[str],
    sessions: list[str],
    study: StudyOptions,
) -> list[Path]:
    """List the images of the dwi folders that this call is about, and name those left out."""
    images = dataset.dwi_images(participants, sessions)
    if study.bids_filter_file:
        matching = dataset.matching(study.bids_filter_file)
        matching |= {run for path in matching if (run := dataset.run_of(path))}
        images = [path for path in images if path in matching]
    for path in (path for path in images if parse_name(path)[1] == "dwi"):
        if path in dataset.bidsignore:
            context.say(f"Left out {path.name}, which .bidsignore lists.")
        elif not dataset.run_of(path):
            warn(path.name, ["is left out, because no magnitude or real part is beside it."])
    return [path for path in images if path not in dataset.bidsignore]


def _fit_in_memory(context: Context, plan: Plan, memory: float) -> None:
    """Refuse the runs that need more than `memory`, and run no more jobs at once than it holds."""
    for group in plan.groups:
        if (needed := plan.memory(group)) > memory:
            cause = f"needs about {format_bytes(needed)} of memory"
            for item in group:
                plan.failed[item.run] = InputError(
                    item.run, cause, "Raise --mem, or crop the image"
                )
    plan.groups = [group for group in plan.groups if group[0].run not in plan.failed]
    if plan.groups and isinstance(worker := context.worker, ProcessWorker):
        most = max(plan.memory(g) + memory_for_motion(joined_shape(g)) for g in plan.groups)
        worker.jobs = min(worker.jobs, max(1, int(memory // most)))


def _list(plan: Plan) -> None:
    for model in plan.models_to_train():
        names = ", ".join(item.run.name for item in plan.models[model])
        print(one_line(f"train    {model.name} on {names}"))
    verb = "evaluate" if plan.request.evaluation else "denoise"
    for group in plan.groups:
        names = " + ".join(item.run.name for item in group)
        companions = (f"{port} {path.name}" for port, path in group[0].companions.items())
        print(one_line(", ".join([f"{verb:8} {names}", *companions])))
    for path in plan.current:
        print(one_line(f"done     {path.name}"))
    print(
        f"{len(plan.pending)} to do, {len(plan.current)} up to date, {len(plan.failed)} unusable."
    )


def _summary_name(
    dataset: Dataset, runs: list[Path], labels: list[str], study: StudyOptions
) -> str:
    """Name the summary of a part of the study apart, so that the whole one's is left alone."""
    whole = Dataset(dataset.root, (), dataset.ignore) if study.participant_label else dataset
    if len(runs) == len(whole.parts):
        return WHOLE_STUDY
    if study.bids_filter_file or len(labels) > _MAX_LABELS or "/" in "".join(labels):
        labels = [fingerprint([run.name for run in runs])[:8]]
    return "_".join([WHOLE_STUDY, *sorted(set(labels))])


def _parse_memory(text: str) -> float:
    """Convert ``--mem`` to bytes. As in other BIDS apps, a bare number is megabytes."""
    found = re.fullmatch(r"(\d+(?:\.\d+)?) ?(?:([KMGT])B?)?", text.strip().upper())
    if not found or not float(found[1]):
        raise InputError("--mem", f"{text!r} is not a size", "Give megabytes, or a size like 16G")
    return float(found[1]) * _BYTES[found[2] or ""]
