"""From scans to a model, and from a model to a checked result, whatever the denoiser."""

from collections.abc import Iterable, Iterator, Sequence

import attrs

from pydra_difusion.method.denoiser import (
    Applied,
    DenoisedVolume,
    Denoiser,
    Loader,
    ShardableDenoiser,
)
from pydra_difusion.method.model import LEFT_OUT, Model, Protocol
from pydra_difusion.method.noise.given import GivenNoise
from pydra_difusion.method.preparation import prepare_scan
from pydra_difusion.method.prepare.prepared import PreparedScan
from pydra_difusion.method.prepare.stack import Stack
from pydra_difusion.method.training.checkpoint import Checkpoints
from pydra_difusion.method.training.device import choose_compute
from pydra_difusion.method.trust.residual import Residual, SelfCheck
from pydra_difusion.scan.series import Scan
from pydra_difusion.settings import ResolvedSettings, Runtime, Settings
from pydra_difusion.support.errors import refusal
from pydra_difusion.support.machine import limited_threads
from pydra_difusion.support.messages import stage

_CHECKED_SLICES = 10


@attrs.frozen(eq=False)
class Outcome:
    """What a run has to tell besides the image."""

    settings: ResolvedSettings
    warnings: list[str]
    self_check: SelfCheck | None = None  # None if the scan's noise could not be measured
    applied: Applied = Applied()
    computed_on: str | None = None  # the device and the precision of sampling


def denoise_scan(
    scan: Scan,
    settings: Settings,
    runtime: Runtime,
    model: Model | None = None,
    noise: GivenNoise | None = None,
) -> tuple[PreparedScan, Outcome]:
    """Denoise `scan` in place, with `model` or with one trained on it."""
    choose_compute(runtime)  # refuses an absent device before any work
    prepared = prepare_scan(scan, runtime, settings.coils, noise)
    model = model or train_model([lambda: prepared], settings, runtime)
    return prepared, apply_model(prepared, model, settings, runtime)


def train_model(
    loaders: Sequence[Loader],
    settings: Settings,
    runtime: Runtime,
    checkpoints: Checkpoints | None = None,
) -> Model:
    """One model for the scans of one protocol. Scans that cannot be denoised teach it nothing."""
    settings = settings.for_training()
    denoiser = settings.entry.load()
    usable, descriptions = [], []
    for load in loaders:
        scan = load()
        obstacle = _obstacle(denoiser, scan, settings)
        descriptions.append(_untrained_model(scan, settings, obstacle))
        _require_alike(descriptions[0], descriptions[-1])
        if not obstacle:
            usable.append(load)
    warnings = [description.warnings[0] for description in descriptions]
    model = attrs.evolve(descriptions[0], warnings=warnings)
    if not usable:
        return model
    with stage("Training", runtime):
        fit = denoiser.fit(usable, settings, runtime, checkpoints)
    return attrs.evolve(model, **attrs.asdict(fit, recurse=False), name="model")


def apply_model(
    scan: PreparedScan,
    model: Model,
    settings: Settings,
    runtime: Runtime,
    shards: Iterable[DenoisedVolume] | None = None,
) -> Outcome:
    """Denoise in place and check the result. `shards` are the volumes, if `sample_shard` ran."""
    chosen, denoiser = _sampling_settings(scan, model, settings), model.settings.entry.load()
    if obstacle := _obstacle(denoiser, scan, chosen):
        return _unchanged(scan, chosen, obstacle)
    slices = scan.stack.richest_slices(_CHECKED_SLICES)
    raw = None if chosen.recipe.detail or scan.noise.failure else scan.read_slab(slices)
    with stage("Sampling", runtime):
        if isinstance(denoiser, ShardableDenoiser) and shards is not None:
            applied, computed_on = denoiser.apply(scan, model, chosen, runtime, shards), None
        else:
            known = scan if model.knows_levels else scan.as_in_format_1()
            applied = denoiser.apply(known, model, chosen, runtime)
            computed_on = str(choose_compute(runtime)) if chosen.entry.reusable else None
    if applied.findings and applied.findings.skip_reason:
        return _unchanged(scan, chosen, applied.findings.skip_reason)
    if applied.findings:
        check, notes = applied.findings.self_check, [*applied.notes, *applied.findings.notes]
    elif raw is not None:  # a method that is run as it was published is judged, and not changed
        with stage("Checking the result", runtime), limited_threads(runtime.threads):
            check = Residual(scan, slices, raw, raw - scan.read_slab(slices)).self_check()
        notes = [*applied.notes]
    else:
        unchecked = f"The result could not be checked: {scan.noise.failure}."
        return Outcome(
            chosen, [*scan.stack.notes, *applied.notes, unchecked], None, applied, computed_on
        )
    warnings = [*scan.warnings, *notes, *(scan.remove_floor() if chosen.rician else [])]
    return Outcome(chosen, warnings + check.warnings, check, applied, computed_on)


def sample_shard(
    scan: PreparedScan, model: Model, settings: Settings, runtime: Runtime, shard: int, shards: int
) -> Iterator[DenoisedVolume]:
    """One of `shards` equal parts of the volumes, denoised by a model that can be sharded."""
    chosen, denoiser = _sampling_settings(scan, model, settings), model.settings.entry.load()
    assert isinstance(denoiser, ShardableDenoiser)
    if not _obstacle(denoiser, scan, chosen):
        with stage(f"Sampling shard {shard + 1} of {shards}", runtime):
            part = slice(shard, None, shards)
            yield from denoiser.sample_volumes(scan, model, chosen, runtime, part)


def _unchanged(scan: PreparedScan, settings: ResolvedSettings, reason: str) -> Outcome:
    but = ", but for the correction of its phase" if scan.phase else ""
    return Outcome(
        settings, [*scan.stack.notes, f"The scan was returned unchanged{but}: {reason}."]
    )


def _untrained_model(scan: PreparedScan, settings: Settings, obstacle: str | None) -> Model:
    stack = scan.stack
    volumes, name = stack.volumes.tolist(), stack.scan.name
    notes = [*stack.notes] if scan.noise.failure else scan.warnings
    notes += [f"{LEFT_OUT}{obstacle}."] if obstacle else []
    return Model(settings, _protocol(stack), volumes, warnings=[notes], name=name)


def _require_alike(first: Model, other: Model) -> None:
    first.protocol.require_same(first.name, other.protocol, other.name)
    if other.volumes != first.volumes:
        cause = f"has other volumes empty than {first.name}"
        raise refusal(other.name, cause, "Leave it out of training")


def _protocol(stack: Stack) -> Protocol:
    return Protocol.of(len(stack.data), stack.scan.gradients)


def _sampling_settings(scan: PreparedScan, model: Model, settings: Settings) -> ResolvedSettings:
    model.require_fit(scan.stack.scan.name, _protocol(scan.stack), scan.stack.volumes.tolist())
    return model.settings.sampled_as(settings).resolved()


def _obstacle(denoiser: Denoiser, scan: PreparedScan, settings: Settings) -> str | None:
    stack = scan.stack
    needed = settings.entry.needs_noise or len(stack.volumes) < 2 or not stack.tissue.any()
    return (scan.noise.failure if needed else None) or denoiser.obstacle(scan)
