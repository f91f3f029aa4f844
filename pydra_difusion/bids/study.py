"""Carrying out a plan: training the shared models, denoising each run, and writing its results."""

from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

import attrs
from pydra.compose.base import Outputs, Task

from pydra_difusion.bids.ancillary import AncillaryFiles
from pydra_difusion.bids.disk_space import DiskSpace
from pydra_difusion.bids.output import Output
from pydra_difusion.bids.plan import Plan, PlannedRun, SharedModel
from pydra_difusion.execution.eviction import remove_if_idle
from pydra_difusion.execution.submitting import submit, submit_each
from pydra_difusion.execution.workers import CachingWorker
from pydra_difusion.scan.formats import copy_image, stem
from pydra_difusion.scan.outputs import holds_training
from pydra_difusion.settings import EvaluationSettings, Runtime, Settings
from pydra_difusion.support.alerts import warn
from pydra_difusion.support.errors import InputError, explain
from pydra_difusion.support.files import Json, copy, load_json, write_text
from pydra_difusion.tasks.joining import by_series, joined_inputs
from pydra_difusion.workflows.denoise import TrainModel
from pydra_difusion.workflows.evaluate import Evaluate
from pydra_difusion.workflows.results import export_evaluation, export_report
from pydra_difusion.workflows.study import DenoiseAndReport, DenoiseJoinedAndReport


@attrs.frozen(kw_only=True)
class Study:
    """One call's work on a study. What fails is added to the plan's `failed`."""

    output: Output
    plan: Plan
    settings: Settings
    runtime: Runtime
    evaluation: EvaluationSettings | None  # None for the short report alone
    compare: list[str]
    worker: CachingWorker
    work_dir: Path
    keep_work: bool  # or else each run's scratch files are freed as it ends
    say: Callable[[str], None]

    def run(self) -> None:
        """Do the pending runs, and bring the rest of the dataset into line with them."""
        output, plan = self.output, self.plan
        self._disk_space().check_for_study(plan.pending, self.worker.capacity)
        output.describe()
        ancillary = AncillaryFiles(output)
        for name in sorted(set(map(output.source.participant_of, plan.current))):
            ancillary.write_participant(name)
        with TemporaryDirectory(prefix="inputs-", dir=output.private) as scratch:
            for model in plan.models_to_train():
                self._train(model, Path(scratch))
            if plan.pending:
                self._denoise(ancillary, Path(scratch))
        has_logs_to_keep = any(not isinstance(e, InputError) for e in plan.failed.values())
        can_go_on = plan.failed and holds_training(self.work_dir)
        if not (self.keep_work or has_logs_to_keep or can_go_on):
            remove_if_idle(self.work_dir)
        ancillary.write_top()
        for path, message in ancillary.warnings.items():
            warn(path.name, [message])
        done = [item.run for item in plan.pending if item.run not in plan.failed]
        for path in (*plan.current, *done):
            output.failure(path).unlink(missing_ok=True)
        for path, error in plan.failed.items():
            write_text(output.failure(path), explain(error))
        plan.failed |= ancillary.failed
        self.say(
            f"{len(done)} runs denoised, {len(plan.current)} up to date, {len(plan.failed)} failed."
        )

    def _disk_space(self) -> DiskSpace:
        kept = self.work_dir if self.keep_work else None
        folds = self.evaluation.folds if self.evaluation else 0
        return DiskSpace.of(self.output.root, kept, 1 + len(self.compare), folds)

    def _train(self, model: SharedModel, scratch: Path) -> None:
        with self.output.lock(model.path.stem).held():  # other calls may want the same model
            if not model.path.exists():
                scans = [item.ports(self.output, scratch) for item in model.training_runs]
                lists = {port: [scan[port] for scan in scans] for port in scans[0]}
                task = TrainModel(**lists, settings=self.settings, runtime=self.runtime)
                copy(submit(task, self.work_dir, self.worker).model, model.path)
                self.say(f"Wrote {model.path}")

    def _denoise(self, ancillary: AncillaryFiles, scratch: Path) -> None:
        scans, inputs = self.plan.scans, {}

        def make(place: int) -> Task:
            for item in scans[place]:
                self._disk_space().require_for_run(item)
                inputs[item.run] = item.provenance.inputs()  # now, so that a change is seen
            return self._workflow(scans[place], scratch)

        def deliver(place: int, outputs: Outputs) -> None:
            results = by_series(outputs) if len(scans[place]) > 1 else [outputs]
            for item, result in zip(scans[place], results, strict=True):
                item.magnitude(scratch).unlink(missing_ok=True)
                with self.output.lock(stem(item.run).name).held():
                    self._write(item, result, inputs.pop(item.run), ancillary)

        errors = submit_each(len(scans), make, deliver, self.work_dir, self.worker, self.keep_work)
        self.plan.failed |= {item.run: error for n, error in errors.items() for item in scans[n]}

    def _workflow(self, items: list[PlannedRun], scratch: Path) -> Task:
        chosen = {"settings": self.settings, "runtime": self.runtime} | items[0].error._asdict()
        given = [item.ports(self.output, scratch) | chosen for item in items]
        titles = [item.run.name for item in items]
        if len(items) > 1:
            return DenoiseJoinedAndReport(**joined_inputs(given), title=titles)
        alone = given[0] | {"model": items[0].model, "title": titles[0]}
        if self.evaluation:
            return Evaluate(**alone, compare=self.compare, evaluation=self.evaluation)
        return DenoiseAndReport(**alone)

    def _write(
        self, item: PlannedRun, result: Outputs, inputs: Json, ancillary: AncillaryFiles
    ) -> None:
        output, folder = self.output, self.output.report_folder(item.run)
        if item.provenance.has_other_images():
            warn(item.run.name, ["has changed since it was denoised, so its result is replaced."])
        written = (export_evaluation if self.evaluation else export_report)(result, folder)
        joined = [member.run for member in item.joined]
        written += [
            copy_image(result.sigma, folder / "sigma.nii.gz"),
            *output.write_run(item.run, result.denoised, result.sidecar, item.model, joined),
            *output.write_error(item.run, result.error, result.drawn),
        ]
        item.provenance.remove_reports(keep=written)
        ancillary.write_participant(output.source.participant_of(item.run))
        item.provenance.write(item.recipe, inputs, written, self.plan.evaluation, item.error)
        warn(item.run.name, load_json(result.sidecar)["warnings"])
        self.say(f"Wrote {output.image(item.run)}")
