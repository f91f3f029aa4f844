"""``difusion bids``."""

import re
import sys
from pathlib import Path

from pydra_difusion.bids.companions import CompanionRules
from pydra_difusion.bids.group import write_group
from pydra_difusion.bids.layout import Dataset
from pydra_difusion.bids.names import suffix_of
from pydra_difusion.bids.output import Output
from pydra_difusion.bids.plan import Plan, Request
from pydra_difusion.bids.provenance import ErrorRequest, of_another_study
from pydra_difusion.bids.resources import fit_in_memory
from pydra_difusion.bids.study import Study
from pydra_difusion.bids.validation import misnamed
from pydra_difusion.cli.context import Context
from pydra_difusion.cli.options import RunOptions, StudyOptions
from pydra_difusion.execution.workers import ProcessWorker
from pydra_difusion.report.study import WHOLE_STUDY
from pydra_difusion.scan.outputs import require_folder
from pydra_difusion.support.alerts import warn
from pydra_difusion.support.errors import InputError, explain, one_line
from pydra_difusion.support.files import fingerprint
from pydra_difusion.support.messages import shown

_BYTES = {"K": 1e3, "M": 1e6, "": 1e6, "G": 1e9, "T": 1e12}
_MAX_LABELS = 4  # in the name of a summary


def run(bids_dir: Path, out_dir: Path, level: str, study: StudyOptions, options: RunOptions) -> int:
    """Plan the study, and do or list what is left."""
    context = Context(options)
    request = _request(context, study)
    participants = study.participant_label and study.participant_label + study.train_on
    dataset = Dataset(bids_dir, participants, study.ignore)
    images = _chosen_images(context, dataset, study)
    faults = {} if study.skip_bids_validation else misnamed(dataset.root, images)
    if not (runs := [path for path in images if path in dataset.parts]):
        hint = "Check the labels, the filter file and .bidsignore"
        raise next(iter(faults.values()), None) or InputError(
            bids_dir, "has no DWI run for these participants and sessions", hint
        )
    require_folder(out_dir)
    output = Output(out_dir, dataset, None if level == "group" else study.raw_style)
    if not request.force and (image := next(of_another_study(output, runs), None)):
        cause = f"holds results of another study, among them one named like {image.name}"
        raise InputError(out_dir, cause, "Choose another folder, or add --force to replace them")

    with shown(context.runtime), output.inputs.protected():
        if level == "group":
            if not study.dry_run:
                _summarise(context, output, runs, study)
            return 0
        plan = Plan(output, [path for path in runs if path not in faults], request)
        plan.failed |= faults
        _carry_out(context, plan, study)
    for path, error in sorted(plan.failed.items()):
        print(f"difusion: error: {one_line(path.name)} failed: {explain(error)}", file=sys.stderr)
    if not plan.failed:
        return 0
    return 2 if all(isinstance(error, InputError) for error in plan.failed.values()) else 1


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
        train_on=study.train_on,
        evaluation=context.config.evaluation if evaluates else None,
        compare=context.denoisers(study.compare),
        companions=CompanionRules(study.labels, study.label_names, study.repeat),
        error=ErrorRequest(study.error, study.draws),
        join=study.join,
        force=context.general.force,
        container=context.worker.container and context.worker.container.identity,
    )


def _is_chosen(path: Path, study: StudyOptions) -> bool:
    """Whether a `path` from the top of a dataset is of the participants and sessions asked for."""
    choices = filter(None, (study.participant_label, study.session_id))
    return all(set(folders) & set(path.parts) for folders in choices)


def _chosen_images(context: Context, dataset: Dataset, study: StudyOptions) -> list[Path]:
    """List the images of the dwi folders that this call is about, and name those left out."""
    images = [
        path
        for participant in dataset.participants
        for path in dataset.images(participant, "dwi")
        if _is_chosen(path.relative_to(dataset.root), study)
    ]
    if study.bids_filter_file:
        matching = dataset.matching(study.bids_filter_file)
        matching |= {dataset.run_of.get(path, path) for path in matching}
        images = [path for path in images if path in matching]
    for path in (path for path in images if suffix_of(path) == "dwi"):
        if path in dataset.bidsignore:
            context.say(f"Left out {path.name}, which .bidsignore lists.")
        elif path not in dataset.run_of:
            warn(path.name, ["is left out, because no magnitude or real part is beside it."])
    return [path for path in images if path not in dataset.bidsignore]


def _carry_out(context: Context, plan: Plan, study: StudyOptions) -> None:
    worker = context.worker
    for note in plan.notes:
        context.say(note)
    if study.mem is not None:
        jobs = fit_in_memory(plan, _parse_memory(study.mem))
        if isinstance(worker, ProcessWorker):
            worker.jobs = min(worker.jobs, jobs)
    if study.dry_run:
        _list(plan)
        return
    selection = fingerprint(study.participant_label, study.session_id)[:12]
    work_dir = context.work_dir(plan.output.private / f".difusion-work-{selection}")
    Study(plan, worker, work_dir, bool(context.execution.work_dir), context.say).run()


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


def _summarise(context: Context, output: Output, runs: list[Path], study: StudyOptions) -> None:
    """Write the summary. That of a part has a name of its own, and leaves the whole one alone."""
    labels = sorted({*study.participant_label, *study.session_id})
    source = output.source
    whole = Dataset(source.root, (), study.ignore) if study.participant_label else source
    if len(runs) == len(whole.parts):
        labels = []
    elif study.bids_filter_file or len(labels) > _MAX_LABELS or "/" in "".join(labels):
        labels = [fingerprint([run.name for run in runs])[:8]]
    orphans = [p for p in output.orphans() if _is_chosen(p.relative_to(output.root), study)]
    for path in write_group(output, runs, sorted(orphans), "_".join([WHOLE_STUDY, *labels])):
        context.say(f"Wrote {path}")


def _parse_memory(text: str) -> float:
    """Convert ``--mem`` to bytes. As in other BIDS apps, a bare number is megabytes."""
    found = re.fullmatch(r"(\d+(?:\.\d+)?) ?(?:([KMGT])B?)?", text.strip().upper())
    if not found or not float(found[1]):
        raise InputError("--mem", f"{text!r} is not a size", "Give megabytes, or a size like 16G")
    return float(found[1]) * _BYTES[found[2] or ""]
