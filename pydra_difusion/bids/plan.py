"""Deciding what a call has to do, from headers and provenance alone."""

from collections import defaultdict
from collections.abc import Sequence
from itertools import permutations
from pathlib import Path

import attrs

from pydra_difusion.bids.companions import CompanionRules
from pydra_difusion.bids.joining import group_runs, related_runs
from pydra_difusion.bids.layout import Dataset
from pydra_difusion.bids.output import Output
from pydra_difusion.bids.planned_run import PlannedRun, sort_into_sets
from pydra_difusion.bids.provenance import ErrorRequest
from pydra_difusion.method.model import Model
from pydra_difusion.scan.labels import read_labels
from pydra_difusion.scan.repeat import open_repeat
from pydra_difusion.settings import EvaluationSettings, Runtime, Settings
from pydra_difusion.support.alerts import warn
from pydra_difusion.support.errors import InputError
from pydra_difusion.support.files import digest, fingerprint
from pydra_difusion.support.version import CODE_VERSION


@attrs.frozen(kw_only=True)
class Request:
    """What one call asks for every run of a study."""

    settings: Settings
    runtime: Runtime
    model: Model | None
    train_on: Sequence[str]  # the folders of the participants on whom shared models are trained
    evaluation: EvaluationSettings | None  # None for the short report alone
    compare: list[str]
    companions: CompanionRules
    error: ErrorRequest
    join: bool
    force: bool
    container: object  # the identity of the image that jobs run in, if any


class Plan:
    """Sorts `runs` into those to do, those that are up to date, and those that cannot be done."""

    def __init__(self, output: Output, runs: Sequence[Path], request: Request) -> None:
        self.output = output
        self.request = request
        #: The pending runs. Those of one group are denoised as one.
        self.groups: list[list[PlannedRun]] = []
        self.current: list[Path] = []
        self.failed: dict[Path, Exception] = {}
        #: Why runs that might be joined are not.
        self.notes: list[str] = []
        #: The file of each shared model, and the runs of one protocol that it is trained on.
        self.models = _shared_models(output, request)

        items = self._check(runs)
        for related in related_runs(items) if request.join else ([item] for item in items):
            paths = [item.run for item in related]
            for item in related:
                item.provenance.related = paths
            if not request.force and all(item.provenance.is_current() for item in related):
                self.current += paths
            else:
                groups, notes = group_runs(related)
                self.groups += groups
                self.notes += notes

    @property
    def pending(self) -> list[PlannedRun]:
        """The runs of all groups."""
        return [item for group in self.groups for item in group]

    def models_to_train(self) -> list[Path]:
        """List those that a pending run needs, and that no call has trained yet."""
        needed = {item.model for item in self.pending}
        return [path for path in self.models if path in needed and not path.exists()]

    def _check(self, runs: Sequence[Path]) -> list[PlannedRun]:
        """Return the runs that can be done, and add the others to `failed`."""
        output = self.output
        clashes = _name_clashes(output)
        items = []
        for run in runs:
            try:
                if run in clashes:
                    cause = f"would be written to the same place as {clashes[run]}"
                    raise InputError(run, cause, "Remove one of them, or list it in .bidsignore")
                output.inputs.protect(output.image(run))
                item = PlannedRun(output, run, self.request.settings)
                self._add_recipe(item)
                _add_labels(item, output.source, self.request.companions)
                _add_repeat(item, output, self.request)
                items.append(item)
            except InputError as fault:
                self.failed[run] = fault
        return items

    def _add_recipe(self, item: PlannedRun) -> None:
        """Give a run the user's model or the shared one of its protocol, and note what is asked."""
        request = self.request
        if request.model:
            request.model.require_fit(item.run, item.protocol)
            item.model = Path(request.model.name)
            identity: str | None = digest(item.model)
        else:
            fitting = (path for path, runs in self.models.items() if item.has_protocol_of(runs[0]))
            item.model = next(fitting, None)
            identity = item.model.name if item.model else None
        asked = item.provenance.next_receipt
        asked.recipe = fingerprint(request.settings, identity, CODE_VERSION, request.container)
        asked.error = request.error
        if request.evaluation:
            asked.evaluation = fingerprint(request.evaluation, request.compare)


def _add_labels(item: PlannedRun, dataset: Dataset, rules: CompanionRules) -> None:
    """Give a run its labels, or say that it goes without."""
    if labels := rules.labels_of(dataset, item.run):
        read_labels(labels, item.source.image, rules.label_names)
        for port, path in (("labels", labels), ("label_names", rules.label_names)):
            if path:  # a link, as of git-annex, keeps its name
                item.companions[port] = path.parent.resolve() / path.name
        item.provenance.companions.update(item.companions.values())
    elif rules.labels:
        cause = f"has no label image at {rules.labels}"
        warn(item.run.name, [f"{cause}, so it is evaluated without labels. Check --labels."])


def _add_repeat(item: PlannedRun, output: Output, request: Request) -> None:
    """Give a run the first that is named like its repeat and can be one. An aborted one cannot."""
    rules = request.companions
    if not rules.repeat:
        return
    for run in rules.repeats_of(output.source, item.run):
        try:
            other = PlannedRun(output, run, request.settings)
            parts = other.parts
            if parts.imaginary:
                cause = "is stored as a real and an imaginary part"
                raise InputError(run, cause, "Store a magnitude")
            # `open_repeat` sees only the tables beside an image, and a run may inherit its own.
            if difference := item.protocol.difference(other.protocol):
                raise InputError(run, f"has {difference}", "A repeat needs the same protocol")
            open_repeat(run, item.source, request.settings.b0_threshold)
        except InputError as fault:
            warn(item.run.name, [f"cannot be compared with this repeat: {fault}"])
        else:
            item.companions["repeat"] = run
            item.provenance.companions.update(filter(None, (run, parts.bval, parts.bvec)))
            return
    cause = f"has no repeat that matches --repeat {rules.repeat}"
    warn(item.run.name, [f"{cause}, so it is evaluated without test-retest measures."])


def _name_clashes(output: Output) -> dict[Path, Path]:
    """Map each run whose output or report another run would replace to that other run.

    Runs that this call leaves out count too, and so do names that differ only in case.
    """
    claims = defaultdict(list)
    for run in output.source.parts:
        for path in (output.image(run), output.report_folder(run)):
            claims[str(path).casefold()].append(run)
    return dict(pair for runs in claims.values() for pair in permutations(runs, 2))


def _shared_models(output: Output, request: Request) -> dict[Path, list[PlannedRun]]:
    """Sort the training runs by protocol, and name each model after all that shapes it."""
    items = []
    for participant in sorted(set(request.train_on)):
        if not (runs := output.source.runs_of(participant)):
            raise InputError("--train-on", f"{participant} has no DWI run", "Choose another")
        items += [PlannedRun(output, run, request.settings) for run in runs]
    models = {}
    for alike in sort_into_sets(items, PlannedRun.has_protocol_of):
        digests = [digest(file) for item in alike for file in item.parts.paths]
        fields = [output.source.metadata(item.run) for item in alike]
        settings = request.settings.for_training()
        name = fingerprint(digests, fields, settings, CODE_VERSION, request.container)[:12]
        models[output.root / "models" / f"model-{name}.safetensors"] = alike
    return models
