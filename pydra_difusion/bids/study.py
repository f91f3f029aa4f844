"""Carrying out a plan: training the shared models, denoising each run, and writing its results."""

from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

import attrs
from pydra.compose.base import Outputs, Task

from pydra_difusion.bids.ancillary import AncillaryFiles
from pydra_difusion.bids.plan import Plan
from pydra_difusion.bids.planned_run import PlannedRun
from pydra_difusion.bids.resources import check_space, require_space
from pydra_difusion.execution.eviction import remove_if_idle
from pydra_difusion.execution.submitting import submit, submit_each
from pydra_difusion.execution.workers import CachingWorker
from pydra_difusion.scan.formats import copy_image, stem, write_image
from pydra_difusion.scan.formats.magnitude import real_valued
from pydra_difusion.scan.outputs import holds_training
from pydra_difusion.support.alerts import warn
from pydra_difusion.support.errors import InputError, explain
from pydra_difusion.support.files import copy, load_json, write_json, write_text
from pydra_difusion.tasks.joining import by_series, joined_inputs
from pydra_difusion.workflows.arms import without_failed_arms
from pydra_difusion.workflows.denoise import TrainModel
from pydra_difusion.workflows.evaluate import Evaluate
from pydra_difusion.workflows.results import export_evaluation, export_report
from pydra_difusion.workflows.study import DenoiseAndReport, DenoiseJoinedAndReport


class Study:
    """One call's work on a study. What fails is added to the plan's `failed`.

    Unless `keep_work`, each run's files in `work_dir` are freed as it ends.
    """

    def __init__(
        self,
        plan: Plan,
        worker: CachingWorker,
        work_dir: Path,
        keep_work: bool,
        say: Callable[[str], None],
    ) -> None:
        self.plan = plan
        self.output = plan.output
        self.request = request = plan.request
        self.worker = worker
        self.work_dir = work_dir
        self.keep_work = keep_work
        self.say = say
        self.ancillary = AncillaryFiles(self.output)
        self.chosen = {"settings": request.settings, "runtime": request.runtime}

    def run(self) -> None:
        """Do the pending runs, and bring the rest of the dataset into line with them."""
        output = self.output
        plan = self.plan
        if plan.groups:
            at_once = len(plan.pending) if self.keep_work else self.worker.capacity
            check_space(plan, self.work_dir, at_once)
        output.describe()
        for name in sorted(set(map(output.source.participant_of, plan.current))):
            self.ancillary.write_participant(name)
        with TemporaryDirectory(prefix="inputs-", dir=output.private) as scratch:
            for model in plan.models_to_train():
                self._train(model, Path(scratch))
            if plan.groups:
                self._denoise(Path(scratch))
        has_logs_to_keep = any(not isinstance(e, InputError) for e in plan.failed.values())
        can_resume = plan.failed and holds_training(self.work_dir)
        if not (self.keep_work or has_logs_to_keep or can_resume):
            remove_if_idle(self.work_dir)
        self.ancillary.write_top()
        done = [item.run for item in plan.pending if item.run not in plan.failed]
        for path in (*plan.current, *done):
            output.failure(path).unlink(missing_ok=True)
        for path, error in plan.failed.items():
            write_text(output.failure(path), explain(error))
        plan.failed |= self.ancillary.failed
        self.say(
            f"{len(done)} runs denoised, {len(plan.current)} up to date, {len(plan.failed)} failed."
        )

    def _train(self, model: Path, scratch: Path) -> None:
        with self.output.lock(model.stem).held():  # other calls may want the same model
            if not model.exists():
                scans = [self._files(item, scratch) for item in self.plan.models[model]]
                lists = {port: [scan[port] for scan in scans] for port in scans[0]}
                task = TrainModel(**lists, **self.chosen)
                copy(submit(task, self.work_dir, self.worker).model, model)
                self.say(f"Wrote {model}")

    def _denoise(self, scratch: Path) -> None:
        groups = self.plan.groups

        def make(index: int) -> Task:
            for item in groups[index]:
                require_space(item.run.name, [item], self.plan, self.work_dir)
                item.provenance.note_inputs()
            return self._workflow(groups[index], scratch)

        def deliver(index: int, outputs: Outputs) -> None:
            group = groups[index]
            results = by_series(outputs) if len(group) > 1 else [outputs]
            for item, result in zip(group, results, strict=True):
                _magnitude_file(item, scratch).unlink(missing_ok=True)
                with self.output.lock(stem(item.run).name).held():
                    self._write(item, group, result)

        errors = submit_each(
            len(groups),
            make,
            deliver,
            self.work_dir,
            self.worker,
            self.keep_work,
            without_failed_arms,
        )
        self.plan.failed |= {item.run: error for i, error in errors.items() for item in groups[i]}

    def _files(self, item: PlannedRun, scratch: Path) -> dict[str, Path | None]:
        """Return a run's files by the workflows' ports."""
        files = attrs.asdict(item.parts) | {"metadata": None}
        if fields := self.output.source.metadata(item.run):  # all that it inherits, as one file
            merged = self.output.private / "metadata" / f"{stem(item.run).name}.json"
            files["metadata"] = write_json(merged, fields)
        if item.parts.imaginary and "phase" in self.output.source.ignore:
            values = real_valued(item.source.image, item.source.imaginary).read()
            files["dwi"] = write_image(_magnitude_file(item, scratch), values, item.source.image)
            files["imaginary"] = None
        return files

    def _workflow(self, group: list[PlannedRun], scratch: Path) -> Task:
        request = self.request
        ports = [
            self._files(item, scratch) | self.chosen | request.error._asdict() for item in group
        ]
        titles = [item.run.name for item in group]
        if len(group) > 1:
            return DenoiseJoinedAndReport(**joined_inputs(ports), title=titles)
        alone = ports[0] | {"model": group[0].model, "title": titles[0]}
        if request.evaluation:
            alone |= group[0].companions
            return Evaluate(**alone, compare=request.compare, evaluation=request.evaluation)
        return DenoiseAndReport(**alone)

    def _write(self, item: PlannedRun, group: list[PlannedRun], result: Outputs) -> None:
        output = self.output
        request = self.request
        provenance = item.provenance
        if provenance.receipt.inputs and not provenance.has_same_image():
            warn(item.run.name, ["has changed since it was denoised, so its result is replaced."])
        folder = output.report_folder(item.run)
        written = (export_evaluation if request.evaluation else export_report)(result, folder)
        runs = [member.run for member in group]
        written += [
            copy_image(result.sigma, folder / "sigma.nii.gz"),
            *output.write_run(item.run, result.denoised, result.sidecar, item.model, runs),
            *output.write_error(item.run, result.error, result.drawn),
        ]
        self.ancillary.write_participant(output.source.participant_of(item.run))
        if request.evaluation and set(request.compare) - load_json(result.metrics)["arms"].keys():
            provenance.next_receipt.evaluation = None  # so that the next call tries that arm again
        provenance.write(written)
        warn(item.run.name, load_json(result.sidecar)["warnings"])
        self.say(f"Wrote {output.image(item.run)}")


def _magnitude_file(item: PlannedRun, scratch: Path) -> Path:
    """Name the magnitude of a real and an imaginary part whose phase is ignored."""
    return scratch / f"{stem(item.run).name}.nii"
