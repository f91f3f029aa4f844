"""``difusion bids``."""

import sys
from pathlib import Path
from tempfile import TemporaryDirectory

from pydra.compose.base import Outputs, Task

from pydra_difusion.bids.checks import misnamed
from pydra_difusion.bids.group import write_group
from pydra_difusion.bids.layout import Dataset
from pydra_difusion.bids.names import parse_name
from pydra_difusion.bids.output import Output
from pydra_difusion.bids.plan import Plan, SharedModel, make_plan
from pydra_difusion.bids.support import Support
from pydra_difusion.cli.context import Context
from pydra_difusion.cli.evaluate import export_evaluation
from pydra_difusion.cli.options import names_in
from pydra_difusion.cli.outputs import require_folder
from pydra_difusion.cli.room import Room, in_units, memory_limit
from pydra_difusion.cli.study_options import StudyOptions
from pydra_difusion.cli.telling import explain, warn
from pydra_difusion.execution.workers import ProcessWorker
from pydra_difusion.method.registry import require_denoiser
from pydra_difusion.scan.formats import copy_image
from pydra_difusion.scan.limits import memory_for_motion
from pydra_difusion.support.errors import InputError, one_line, refusal
from pydra_difusion.support.files import copy, load_json, write_text
from pydra_difusion.workflows.denoise import TrainModel
from pydra_difusion.workflows.evaluate import Evaluate
from pydra_difusion.workflows.study import DenoiseAndReport


def run(context: Context, bids_dir: Path, out_dir: Path, level: str, study: StudyOptions) -> int:
    """Plan the study, and do or list what is left."""
    participants, train_on = (
        [label.removeprefix("sub-") for label in labels or ()]
        for labels in (study.participant_label, study.train_on)
    )
    if train_on and context.model:
        raise refusal("--train-on", "would train a model, and --model gives one", "Leave one out")
    if train_on and not context.settings.entry.reusable:
        raise refusal("--train-on", f"{context.settings.method} has no model", "Leave it out")
    compare = names_in(study.compare)
    for name in compare:
        require_denoiser("compare", name, context.runs_here)
    memory = None if study.mem is None else memory_limit(study.mem)
    dataset = Dataset(bids_dir, participants and [*participants, *train_on], study.ignore or ())
    images = _chosen_images(context, dataset, participants, study)
    faults = {} if study.skip_bids_validation else misnamed(dataset.root, images)
    if not (runs := [path for path in images if path in dataset.parts]):
        cure = "Check the labels, the filter file and .bidsignore"
        raise next(iter(faults.values()), None) or refusal(
            bids_dir, "has no DWI run for these participants and sessions", cure
        )
    require_folder(out_dir)
    output = Output(out_dir, dataset, None if level == "group" else study.raw_style)
    if level == "group":
        for path in () if study.dry_run else write_group(output, runs):
            context.say(f"Wrote {path}")
        return 0

    measured = (context.config.evaluation, compare) if study.evaluate or compare else None
    image = context.worker.container and context.worker.container.identity
    plan = make_plan(
        output,
        [path for path in runs if path not in faults],
        train_on,
        context.settings,
        context.model,
        measured,
        image,
        context.general.force,
    )
    plan.failed |= faults
    if memory:
        _fit_in_memory(context, plan, memory)
    if study.dry_run:
        _list(plan, "evaluate" if measured else "denoise")
    else:
        _carry_out(context, output, plan, study)
    for path, error in sorted(plan.failed.items()):
        print(f"difusion: error: {one_line(path.name)} failed: {explain(error)}", file=sys.stderr)
    if not plan.failed:
        return 0
    return 2 if all(isinstance(error, InputError) for error in plan.failed.values()) else 1


def _chosen_images(
    context: Context, dataset: Dataset, participants: list[str], study: StudyOptions
) -> list[Path]:
    """The images of the dwi folders that this call is about. It names those it passes over."""
    sessions = [label.removeprefix("ses-") for label in study.session_id or ()]
    images = dataset.dwi_images(participants, sessions)
    if study.bids_filter_file:
        matching = dataset.matching(study.bids_filter_file)
        matching |= {run for path in matching if (run := dataset.run_of(path))}
        images = [path for path in images if path in matching]
    for path in (path for path in images if parse_name(path)[1] == "dwi"):
        if path in dataset.bidsignore:
            context.say(f"Left out {path.name}, which .bidsignore lists.")
        elif not dataset.run_of(path):
            warn(path.name, ["is left out, since it has no magnitude or real part beside it."])
    return [path for path in images if path not in dataset.bidsignore]


def _fit_in_memory(context: Context, plan: Plan, memory: float) -> None:
    """Refuse the runs that need more than `memory`, and run no more jobs at once than it holds."""
    for item in plan.pending:
        if item.memory > memory:
            cause = f"needs about {in_units(item.memory)} of memory"
            plan.failed[item.run] = refusal(item.run, cause, "Raise --mem, or crop the image")
    plan.pending = [item for item in plan.pending if item.run not in plan.failed]
    if plan.pending and isinstance(worker := context.worker, ProcessWorker):
        most = max(item.memory + memory_for_motion(item.shape) for item in plan.pending)
        worker.jobs = min(worker.jobs, max(1, int(memory // most)))


def _list(plan: Plan, verb: str) -> None:
    for model in plan.models_to_train():
        names = ", ".join(item.run.name for item in model.training_runs)
        print(one_line(f"train    {model.path.name} on {names}"))
    for item in plan.pending:
        print(one_line(f"{verb:8} {item.run.name}"))
    for path in plan.current:
        print(one_line(f"done     {path.name}"))
    print(
        f"{len(plan.pending)} to do, {len(plan.current)} up to date, {len(plan.failed)} unusable."
    )


def _carry_out(context: Context, output: Output, plan: Plan, study: StudyOptions) -> None:
    compare = names_in(study.compare)
    folds = context.config.evaluation.folds if plan.evaluation else 0
    room = Room.of(output.root, context.execution.work_dir, 1 + len(compare), folds)
    room.check_for_study(plan.pending, context.worker.capacity)
    output.describe()
    support = Support(output)
    for name in sorted(set(map(output.source.participant_of, plan.current))):
        support.write_participant(name)
    done: list[Path] = []
    with (
        context.work_dir(output.private, study.participant_label, study.session_id) as work_dir,
        TemporaryDirectory(prefix="inputs-", dir=output.private) as scratch,
    ):
        for model in plan.models_to_train():
            _train(context, output, model, work_dir, Path(scratch))
        if plan.pending:
            done = _denoise(context, support, plan, compare, room, work_dir, Path(scratch))
        # A failed job's log and checkpoints are in there.
        context.keep_work = any(not isinstance(e, InputError) for e in plan.failed.values())
    support.write_top()
    for path, message in support.warnings.items():
        warn(path.name, [message])
    for path in (*plan.current, *done):
        output.failure(path).unlink(missing_ok=True)
    for path, error in plan.failed.items():
        write_text(output.failure(path), explain(error))
    plan.failed |= support.failed
    context.say(
        f"{len(done)} runs denoised, {len(plan.current)} up to date, {len(plan.failed)} failed."
    )


def _train(
    context: Context, output: Output, model: SharedModel, work_dir: Path, scratch: Path
) -> None:
    with output.lock(model.path.stem).held():  # other calls may want the same model
        if not model.path.exists():
            scans = [item.ports(output, scratch) for item in model.training_runs]
            lists = {port: [scan[port] for scan in scans] for port in scans[0]}
            task = TrainModel(**lists, settings=context.settings, runtime=context.runtime)
            copy(context.submit(task, work_dir).model, model.path)
            context.say(f"Wrote {model.path}")


def _denoise(
    context: Context,
    support: Support,
    plan: Plan,
    compare: list[str],
    room: Room,
    work_dir: Path,
    scratch: Path,
) -> list[Path]:
    """Do the pending runs, and return those that were written."""
    output, items, evaluate = support.output, plan.pending, plan.evaluation is not None
    inputs, done = {}, []

    def make(place: int) -> Task:
        item = items[place]
        room.require_for_run(item)
        inputs[place] = item.receipt.inputs()  # now, so that a change during the run is seen later
        given = item.ports(output, scratch) | {"model": item.model}
        chosen = {"title": item.run.name, "settings": context.settings, "runtime": context.runtime}
        if evaluate:
            evaluation = context.config.evaluation
            return Evaluate(**given, **chosen, compare=compare, evaluation=evaluation)
        return DenoiseAndReport(**given, **chosen)

    def publish(place: int, result: Outputs) -> None:
        item = items[place]
        item.magnitude(scratch).unlink(missing_ok=True)
        item.receipt.path.unlink(missing_ok=True)
        folder = output.report_folder(item.run)
        for name in ("metrics.json", "metrics.tsv"):  # they would describe an earlier result
            (folder / name).unlink(missing_ok=True)
        written = (
            export_evaluation(result, folder)
            if evaluate
            else [copy(result.report, folder / "report.html")]
        )
        written += [
            copy_image(result.sigma, folder / "sigma.nii.gz"),
            *output.write_run(item.run, result.denoised, result.sidecar, item.model),
        ]
        support.write_participant(output.source.participant_of(item.run))
        item.receipt.write(item.recipe, inputs.pop(place), written, plan.evaluation)
        warn(item.run.name, load_json(result.sidecar)["warnings"])
        context.say(f"Wrote {output.image(item.run)}")
        done.append(item.run)

    failures = context.submit_each(len(items), make, publish, work_dir)
    plan.failed |= {items[place].run: error for place, error in failures.items()}
    return done
