"""Deciding what a call has to do, from headers and provenance alone."""

import math
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import attrs

from pydra_difusion.bids.joining import group_runs, related_runs
from pydra_difusion.bids.output import Output
from pydra_difusion.bids.provenance import ErrorRequest, Provenance
from pydra_difusion.bids.runs import Parts
from pydra_difusion.method.model import Model, Protocol
from pydra_difusion.scan.formats import open_image, stem, write_image
from pydra_difusion.scan.formats.magnitude import real_valued
from pydra_difusion.scan.limits import Shape, memory_for_error, memory_needed
from pydra_difusion.scan.source import Source, open_noise, open_scan
from pydra_difusion.settings import Settings
from pydra_difusion.support.errors import InputError, refusal
from pydra_difusion.support.files import digest, fingerprint
from pydra_difusion.support.version import CODE_VERSION


@attrs.define
class PlannedRun:
    """One run that can be read."""

    run: Path
    parts: Parts
    bval: Path | None
    bvec: Path | None
    protocol: Protocol
    provenance: Provenance
    source: Source
    model: Path | None = None
    recipe: str = ""
    error: ErrorRequest = ErrorRequest()
    #: The runs that are denoised as one, itself among them, if there are several.
    joined: list["PlannedRun"] = attrs.field(factory=list, eq=False, repr=False)

    @property
    def values(self) -> int:
        """Voxels times volumes."""
        return math.prod(self.source.image.shape)

    @property
    def shape(self) -> Shape:
        """That of the scan in which it is denoised."""
        volumes = sum(item.source.image.shape[3] for item in self.joined or [self])
        return *self.source.image.shape[:3], volumes

    @property
    def memory(self) -> float:
        """Bytes that denoising it takes."""
        needed = memory_needed(self.shape, bool(self.parts.phase or self.parts.imaginary))
        return needed + any(self.error) * memory_for_error(self.shape)

    def ports(self, output: Output, scratch: Path) -> dict[str, Path | None]:
        """Its files, as the workflows take them. One may have to be made, in `scratch`."""
        parts, tables = self.parts, {"bval": self.bval, "bvec": self.bvec}
        if parts.imaginary and "phase" in output.source.ignore:
            real = open_image(parts.dwi)
            values = real_valued(real, open_image(parts.imaginary)).read()
            magnitude = write_image(self.magnitude(scratch), values, real)
            parts = Parts(magnitude, noise_in=parts.noise_in)
        return attrs.asdict(parts) | tables | {"metadata": output.write_metadata(self.run)}

    def magnitude(self, scratch: Path) -> Path:
        """Where a real and an imaginary part wait as one image, if their phase is ignored."""
        return scratch / f"{stem(self.run).name}.nii"


@attrs.frozen
class SharedModel:
    """A model for all runs of one protocol, named after what it is trained on."""

    path: Path
    training_runs: list[PlannedRun]


@attrs.define
class Plan:
    """The runs to do, those that are up to date, and those that cannot be done."""

    evaluation: str | None  # names the choices of the evaluation, if there is one
    pending: list[PlannedRun] = attrs.field(factory=list)
    current: list[Path] = attrs.field(factory=list)
    failed: dict[Path, Exception] = attrs.field(factory=dict)
    models: list[SharedModel] = attrs.field(factory=list)
    notes: list[str] = attrs.field(factory=list)  # why runs that might be joined are not

    @property
    def scans(self) -> list[list[PlannedRun]]:
        """The pending runs, with those that are denoised as one together."""
        groups = ((item, item.joined or [item]) for item in self.pending)
        return [group for item, group in groups if item is group[0]]

    def models_to_train(self) -> list[SharedModel]:
        """Those that a pending run needs, and that no call has trained yet."""
        needed = {item.model for item in self.pending}
        return [model for model in self.models if model.path in needed and not model.path.exists()]


def make_plan(
    output: Output,
    runs: Sequence[Path],
    train_on: Sequence[str],
    settings: Settings,
    model: Model | None,
    evaluation: object,
    image: object,
    force: bool,
    error: ErrorRequest = ErrorRequest(),
    join: bool = False,
) -> Plan:
    """Plan `runs`. Shared models are trained on the participants in `train_on`."""
    plan = Plan(fingerprint(evaluation) if evaluation else None)
    if train_on:
        plan.models = _shared_models(output, train_on, settings, image)
    clashes, items = _name_clashes(output), {}
    for run in runs:
        try:
            if run in clashes:
                cause = f"would be written to the same place as {clashes[run]}"
                raise refusal(run, cause, "Remove one of them, or list it in .bidsignore")
            output.inputs.protect(output.image(run))
            item = _item(output, run, settings)
            if model:
                model.require_fit(run, item.protocol)
        except InputError as fault:
            plan.failed[run] = fault
            continue
        fitting = (
            m.path for m in plan.models if not m.training_runs[0].protocol.difference(item.protocol)
        )
        item.model = Path(model.name) if model else next(fitting, None)
        source = digest(model.name) if model else item.model and item.model.name
        item.recipe = fingerprint(settings, source, CODE_VERSION, image)
        item.error, items[run] = error, item
    sources = {run: item.source for run, item in items.items()}
    for related in related_runs(sources) if join else ([run] for run in items):
        for run in related:
            items[run].provenance = Provenance(output, run, tuple(related))
        is_current = (
            items[run].provenance.is_current(items[run].recipe, plan.evaluation, error)
            for run in related
        )
        if not force and all(is_current):
            plan.current += related
            continue
        plan.pending += [items[run] for run in related]
        if len(related) > 1:
            groups, notes = group_runs(output.source, related, sources)
            plan.notes += notes
            for group in (group for group in groups if len(group) > 1):
                for run in group:
                    items[run].joined = [items[member] for member in group]
    return plan


def _name_clashes(output: Output) -> dict[Path, Path]:
    """For each run whose output or report another run would replace, that other run.

    Runs that this call leaves out count too, and so do names that differ only in case.
    """
    claims = defaultdict(list)
    for run in output.source.parts:
        for place in (output.image(run), output.report_folder(run)):
            claims[str(place).casefold()].append(run)
    return {
        run: other for runs in claims.values() for run in runs for other in runs if other != run
    }


def _item(output: Output, run: Path, settings: Settings) -> PlannedRun:
    parts = output.source.parts[run]
    bval, bvec = (output.source.nearest(run, extension) for extension in (".bval", ".bvec"))
    source = open_scan(
        parts.dwi,
        bval,
        bvec,
        phase=parts.phase,
        imaginary=parts.imaginary,
        metadata=output.source.metadata(run),
        b0_threshold=settings.b0_threshold,
        lone_volume=True,
    )
    if parts.noise_in:
        open_noise(parts.noise_in, source.image)
    protocol = Protocol.of(source.image.shape[3], source.gradients)
    return PlannedRun(run, parts, bval, bvec, protocol, Provenance(output, run), source)


def _shared_models(
    output: Output, train_on: Sequence[str], settings: Settings, image: object
) -> list[SharedModel]:
    groups: list[list[PlannedRun]] = []
    for label in sorted(set(train_on)):
        if not (runs := output.source.runs([label])):
            raise refusal("--train-on", f"participant {label!r} has no DWI run", "Choose another")
        for item in (_item(output, run, settings) for run in runs):
            if not (
                group := next(
                    (g for g in groups if not g[0].protocol.difference(item.protocol)), []
                )
            ):
                groups.append(group)
            group.append(item)
    models = []
    for group in groups:
        digests = [digest(file) for item in group for file in output.source.sources(item.run)]
        fields = [output.source.metadata(item.run) for item in group]
        name = fingerprint(digests, fields, settings.for_training(), CODE_VERSION, image)[:12]
        models.append(SharedModel(output.root / "models" / f"model-{name}.safetensors", group))
    return models
