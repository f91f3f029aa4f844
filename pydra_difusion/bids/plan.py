"""Deciding what a call has to do, from headers and provenance alone."""

import math
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import attrs

from pydra_difusion.bids.companions import CompanionRules
from pydra_difusion.bids.joining import group_runs, related_runs
from pydra_difusion.bids.output import Output
from pydra_difusion.bids.provenance import ErrorRequest, Provenance
from pydra_difusion.bids.runs import Parts
from pydra_difusion.method.model import Model, Protocol
from pydra_difusion.scan.labels import read_labels
from pydra_difusion.scan.limits import Shape, memory_for_error, memory_needed
from pydra_difusion.scan.repeat import open_repeat
from pydra_difusion.scan.source import Source, open_noise, open_scan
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
    train_on: list[str]  # the participants on whom shared models are trained
    evaluation: EvaluationSettings | None  # None for the short report alone
    compare: list[str]
    companions: CompanionRules
    error: ErrorRequest
    join: bool
    force: bool
    container: object  # the identity of the image that jobs run in, if any

    @property
    def evaluation_key(self) -> str | None:
        """A fingerprint of the evaluation, if there is one."""
        return fingerprint((self.evaluation, self.compare)) if self.evaluation else None


@attrs.define
class PlannedRun:
    """One run that can be read."""

    run: Path
    parts: Parts
    source: Source
    provenance: Provenance
    model: Path | None = None
    recipe: str = ""
    #: Its labels, their names and its repeat, as far as it has them, by the ports of `Evaluate`.
    companions: dict[str, Path] = attrs.field(factory=dict)

    @property
    def protocol(self) -> Protocol:
        """Its b-values and directions."""
        return Protocol.of(self.source.image.shape[3], self.source.gradients)

    @property
    def values(self) -> int:
        """Voxels times volumes."""
        return math.prod(self.source.image.shape)


@attrs.define
class Plan:
    """The runs to do, those that are up to date, and those that cannot be done."""

    request: Request
    #: The pending runs. Those of one group are denoised as one.
    groups: list[list[PlannedRun]] = attrs.field(factory=list)
    current: list[Path] = attrs.field(factory=list)
    failed: dict[Path, Exception] = attrs.field(factory=dict)
    #: The file of each shared model, and the runs of one protocol that it is trained on.
    models: dict[Path, list[PlannedRun]] = attrs.field(factory=dict)
    notes: list[str] = attrs.field(factory=list)  # why runs that might be joined are not

    @property
    def pending(self) -> list[PlannedRun]:
        """The runs of all groups."""
        return [item for group in self.groups for item in group]

    def models_to_train(self) -> list[Path]:
        """List those that a pending run needs, and that no call has trained yet."""
        needed = {item.model for item in self.pending}
        return [path for path in self.models if path in needed and not path.exists()]

    def memory(self, group: list[PlannedRun]) -> float:
        """Estimate the bytes that denoising a group takes."""
        shape = joined_shape(group)
        has_phase = group[0].source.has_phase
        for_error = any(self.request.error) * memory_for_error(shape, has_phase)
        return memory_needed(shape, has_phase) + for_error


def joined_shape(group: list[PlannedRun]) -> Shape:
    """Return the shape of the scan in which a group is denoised."""
    return *group[0].source.image.shape[:3], sum(item.source.image.shape[3] for item in group)


def make_plan(output: Output, runs: Sequence[Path], request: Request) -> Plan:
    """Check each of `runs`, and group those that are not up to date."""
    plan = Plan(request, models=_shared_models(output, request))
    clashes = _name_clashes(output)
    items = {}
    for run in runs:
        try:
            if run in clashes:
                cause = f"would be written to the same place as {clashes[run]}"
                raise InputError(run, cause, "Remove one of them, or list it in .bidsignore")
            output.inputs.protect(output.image(run))
            item = _with_model(_open_run(output, run, request.settings), plan)
            items[run] = _with_companions(item, output, request)
        except InputError as fault:
            plan.failed[run] = fault
    sources = {run: item.source for run, item in items.items()}
    for related in related_runs(sources) if request.join else ([run] for run in items):
        for run in related:
            items[run].provenance = attrs.evolve(items[run].provenance, related=related)
        if not request.force and all(
            item.provenance.is_current(item.recipe, request.evaluation_key, request.error)
            for item in (items[run] for run in related)
        ):
            plan.current += related
        else:
            groups, notes = group_runs(output.source, related, sources)
            plan.groups += [[items[run] for run in group] for group in groups]
            plan.notes += notes
    return plan


def _with_model(item: PlannedRun, plan: Plan) -> PlannedRun:
    """Give a run the user's model, or the shared one of its protocol, and so its recipe."""
    request = plan.request
    identity = None
    if request.model:
        request.model.require_fit(item.run, item.protocol)
        item.model = Path(request.model.name)
        identity = digest(item.model)
    for path, training_runs in plan.models.items():
        if not (item.model or training_runs[0].protocol.difference(item.protocol)):
            item.model = path
            identity = path.name
    item.recipe = fingerprint(request.settings, identity, CODE_VERSION, request.container)
    return item


def _with_companions(item: PlannedRun, output: Output, request: Request) -> PlannedRun:
    """Give a run its labels and its repeat, or say that it goes without."""
    rules = request.companions
    files: list[Path] = []
    if labels := rules.labels_of(output.source, item.run):
        read_labels(labels, item.source.image, rules.label_names)
        for port, path in (("labels", labels), ("label_names", rules.label_names)):
            if path:  # a link, as of git-annex, keeps its name
                item.companions[port] = path.parent.resolve() / path.name
        files += item.companions.values()
    elif rules.labels:
        cause = f"has no label image at {rules.labels}"
        warn(item.run.name, [f"{cause}, so it is evaluated without labels. Check --labels."])
    if repeat := _find_repeat(item, output, request):
        item.companions["repeat"] = repeat.dwi
        files += filter(None, (repeat.dwi, repeat.bval, repeat.bvec))
    elif rules.repeat:
        cause = f"has no repeat that matches --repeat {rules.repeat}"
        warn(item.run.name, [f"{cause}, so it is evaluated without test-retest measures."])
    item.provenance = attrs.evolve(item.provenance, companions=files)
    return item


def _find_repeat(item: PlannedRun, output: Output, request: Request) -> Parts | None:
    """Take the first run that is named like a repeat and can be one. An aborted one cannot."""
    for run in request.companions.repeats_of(output.source, item.run):
        try:
            other = _open_run(output, run, request.settings)
            if other.parts.imaginary:
                raise InputError(
                    run, "is stored as a real and an imaginary part", "Store a magnitude"
                )
            # `open_repeat` sees only the tables beside an image, and a run may inherit its own.
            if difference := item.protocol.difference(other.protocol):
                raise InputError(run, f"has {difference}", "A repeat needs the same protocol")
            open_repeat(run, item.source, request.settings.b0_threshold)
        except InputError as fault:
            warn(item.run.name, [f"cannot be compared with this repeat: {fault}"])
        else:
            return other.parts
    return None


def _name_clashes(output: Output) -> dict[Path, Path]:
    """Map each run whose output or report another run would replace to that other run.

    Runs that this call leaves out count too, and so do names that differ only in case.
    """
    claims = defaultdict(list)
    for run in output.source.parts:
        for path in (output.image(run), output.report_folder(run)):
            claims[str(path).casefold()].append(run)
    return {
        run: other for runs in claims.values() for run in runs for other in runs if other != run
    }


def _open_run(output: Output, run: Path, settings: Settings) -> PlannedRun:
    parts = output.source.parts[run]
    source = open_scan(
        parts.dwi,
        parts.bval,
        parts.bvec,
        phase=parts.phase,
        imaginary=parts.imaginary,
        metadata=output.source.metadata(run),
        b0_threshold=settings.b0_threshold,
        lone_volume=True,
    )
    if parts.noise_in:
        open_noise(parts.noise_in, source.image)
    return PlannedRun(run, parts, source, Provenance(output, run))


def _shared_models(output: Output, request: Request) -> dict[Path, list[PlannedRun]]:
    """Sort the training runs by protocol, and name each model after all that shapes it."""
    protocols: list[list[PlannedRun]] = []
    for label in sorted(set(request.train_on)):
        if not (runs := output.source.runs_of(f"sub-{label}")):
            raise InputError(
                "--train-on", f"participant {label!r} has no DWI run", "Choose another"
            )
        for item in (_open_run(output, run, request.settings) for run in runs):
            for alike in protocols:
                if not alike[0].protocol.difference(item.protocol):
                    alike.append(item)
                    break
            else:
                protocols.append([item])
    models = {}
    for alike in protocols:
        digests = [digest(file) for item in alike for file in item.parts.paths]
        fields = [output.source.metadata(item.run) for item in alike]
        settings = request.settings.for_training()
        name = fingerprint(digests, fields, settings, CODE_VERSION, request.container)[:12]
        models[output.root / "models" / f"model-{name}.safetensors"] = alike
    return models
