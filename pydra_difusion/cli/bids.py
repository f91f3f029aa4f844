"""``difusion bids``."""

import sys
from pathlib import Path

from filelock import FileLock
from pydra.compose.base import Outputs, Task

from pydra_difusion.bids.group import write_group
from pydra_difusion.bids.layout import Dataset
from pydra_difusion.bids.output import Output
from pydra_difusion.bids.plan import Item, Plan, SharedModel, make_plan
from pydra_difusion.cli.context import Context
from pydra_difusion.cli.evaluate import export_evaluation
from pydra_difusion.cli.options import names_in
from pydra_difusion.cli.outputs import require_folder
from pydra_difusion.cli.room import Room
from pydra_difusion.cli.study_options import StudyOptions
from pydra_difusion.cli.telling import explain, warn
from pydra_difusion.errors import InputError, one_line, refusal
from pydra_difusion.files import copy, load_json
from pydra_difusion.method.registry import require_denoiser
from pydra_difusion.scan.formats import copy_image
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
    dataset = Dataset(bids_dir, participants and [*participants, *train_on])
    sessions = [label.removeprefix("ses-") for label in study.session_id or ()]
    if not (runs := dataset.runs(participants, sessions)):
        raise refusal(
            bids_dir, "has no DWI run for these participants and sessions", "Check the labels"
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
        runs,
        train_on,
        context.settings,
        context.model,
        measured,
        image,
        context.general.force,
    )
    if study.dry_run:
        _list(plan, "evaluate" if measured else "denoise")
    else:
        _carry_out(context, output, plan, study)
    for path, error in sorted(plan.failed.items()):
        print(f"difusion: error: {one_line(path.name)} failed: {explain(error)}", file=sys.stderr)
    if not plan.failed:
        return 0
    return 2 if all(isinstance(error, InputError) for error in plan.failed.values()) else 1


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
    for path in (*plan.current, *(item.run for item in plan.pending)):
        try:
            output.write_support(path)
        except (OSError, InputError) as error:
            plan.failed[path] = error
    done: list[Path] = []
    with context.work_dir(output.private, study.participant_label, study.session_id) as work_dir:
        for model in plan.models_to_train():
            _train(context, output, model, work_dir)
        if plan.pending:
            _denoise(context, output, plan, compare, room, work_dir, done)
        # A failed job's log and checkpoints are in there.
        context.keep_work = any(not isinstance(e, InputError) for e in plan.failed.values())
    context.say(
        f"{len(done)} runs denoised, {len(plan.current)} up to date, {len(plan.failed)} failed."
    )


def _train(context: Context, output: Output, model: SharedModel, work_dir: Path) -> None:
    output.private.mkdir(exist_ok=True)
    with FileLock(
        output.private / f"{model.path.stem}.lock"
    ):  # other calls may want the same model
        if not model.path.exists():
            task = TrainModel(
                **_files(model.training_runs), settings=context.settings, runtime=context.runtime
            )
            copy(context.submit(task, work_dir).model, model.path)
            context.say(f"Wrote {model.path}")


def _denoise(
    context: Context,
    output: Output,
    plan: Plan,
    compare: list[str],
    room: Room,
    work_dir: Path,
    done: list[Path],
) -> None:
    items, evaluate = plan.pending, plan.evaluation is not None
    inputs = {}

    def make(place: int) -> Task:
        item = items[place]
        room.require_for_run(item)
        inputs[place] = item.receipt.inputs()  # now, so that a change during the run is seen later
        given = {"dwi": item.run, "bval": item.bval, "bvec": item.bvec, "model": item.model}
        chosen = {"title": item.run.name, "settings": context.settings, "runtime": context.runtime}
        if evaluate:
            evaluation = context.config.evaluation
            return Evaluate(**given, **chosen, compare=compare, evaluation=evaluation)
        return DenoiseAndReport(**given, **chosen)

    def publish(place: int, result: Outputs) -> None:
        item = items[place]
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
            *output.write_run(item.run, result.denoised, result.sidecar),
        ]
        item.receipt.write(item.recipe, inputs.pop(place), written, plan.evaluation)
        warn(item.run.name, load_json(result.sidecar)["warnings"])
        context.say(f"Wrote {output.image(item.run)}")
        done.append(item.run)

    failures = context.submit_each(len(items), make, publish, work_dir)
    plan.failed |= {items[place].run: error for place, error in failures.items()}


def _files(items: list[Item]) -> dict[str, list[Path | None]]:
    return {
        "dwi": [i.run for i in items],
        "bval": [i.bval for i in items],
        "bvec": [i.bvec for i in items],
    }
