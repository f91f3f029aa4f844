"""A whole run, from top to bottom: prepare the scan, train a model, and remove the noise."""

from collections.abc import Iterable, Iterator, Sequence

import attrs
import numpy as np

from pydra_difusion.method.denoiser import (
    Applied,
    DenoisedVolume,
    Denoiser,
    DirectDenoiser,
    Loader,
    ProbedDenoiser,
    ShardableDenoiser,
    load_denoiser,
)
from pydra_difusion.method.model import LEFT_OUT, Model, Protocol
from pydra_difusion.method.noise.background import coils_agree
from pydra_difusion.method.noise.given import GivenNoise
from pydra_difusion.method.prepare.prepared import PreparedScan, prepare_scan
from pydra_difusion.method.prepare.stack import Stack
from pydra_difusion.method.released import as_in_version_1
from pydra_difusion.method.training.checkpoint import Checkpoints
from pydra_difusion.method.training.device import choose_compute
from pydra_difusion.method.trust.detail import keep_detail
from pydra_difusion.method.trust.harm import Findings, HarmCheck
from pydra_difusion.method.trust.outliers import keep_outliers, keep_slice_means
from pydra_difusion.method.trust.probe import (
    Estimate,
    Sampler,
    count_independent,
    probe_slices,
    probe_with_noise,
)
from pydra_difusion.method.trust.removal import Removal, Residual, smooth_across
from pydra_difusion.method.trust.self_check import Removed, SelfCheck
from pydra_difusion.method.trust.worth import worth_in_white_matter
from pydra_difusion.scan.series import Scan
from pydra_difusion.settings import ResolvedSettings, Runtime, Settings
from pydra_difusion.support.errors import refusal
from pydra_difusion.support.machine import (
    limited_threads,
    release_free_memory,
    thread_budget,
    working,
)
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
    model: Model | None = None  # the one that `denoise_scan` used
    floor_removed: bool = False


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
    prepared = prepared.with_output_type(settings.output_type)
    model = model or train_model([lambda: prepared], settings, runtime)
    return prepared, attrs.evolve(apply_model(prepared, model, settings, runtime), model=model)


def train_model(
    loaders: Sequence[Loader],
    settings: Settings,
    runtime: Runtime,
    checkpoints: Checkpoints | None = None,
) -> Model:
    """One model for the scans of one protocol. Scans that cannot be denoised teach it nothing."""
    settings = settings.for_training()
    denoiser = load_denoiser(settings.entry)
    usable, descriptions = [], []
    for load in loaders:
        scan = load()
        reason = _skip_reason(denoiser, scan, settings)
        descriptions.append(_untrained_model(scan, settings, reason))
        _require_alike(descriptions[0], descriptions[-1])
        if not reason:
            usable.append(load)
    warnings = [description.warnings[0] for description in descriptions]
    model = attrs.evolve(descriptions[0], warnings=warnings)
    if not usable:
        return model
    release_free_memory()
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
    chosen = _sampling_settings(scan, model, settings)
    denoiser = load_denoiser(chosen.entry)
    if reason := _skip_reason(denoiser, scan, chosen):
        return _unchanged(scan, chosen, reason)
    as_trained = scan if model.knows_levels else as_in_version_1(scan)
    computed_on = None
    if chosen.entry.reusable and shards is None:
        compute = choose_compute(runtime)
        runtime, computed_on = compute.held_in(runtime), str(compute)
    with stage("Sampling", runtime):
        if isinstance(denoiser, ProbedDenoiser) and not scan.noise.failure:
            with denoiser.sampler(as_trained, model, chosen, runtime, shards) as sampler:
                applied = remove_noise(as_trained, sampler, chosen)
            applied = attrs.evolve(applied, notes=denoiser.notes(scan))
        else:
            applied = _apply_directly(denoiser, as_trained, model, chosen, runtime, shards)
    if not (findings := applied.findings):
        unchecked = f"The result could not be checked: {scan.noise.failure}."
        warnings = [*scan.stack.notes, *applied.notes, unchecked]
        return Outcome(chosen, warnings, None, applied, computed_on)
    if findings.skip_reason:
        unchanged = _unchanged(scan, chosen, findings.skip_reason)
        return attrs.evolve(unchanged, applied=Applied(findings=findings))
    warnings = [*scan.warnings, *_overruled(settings, model), *applied.notes, *findings.notes]
    floor_removed = chosen.rician and not scan.why_the_floor_stays
    if floor_removed:
        every = np.arange(len(scan.stack.volumes))
        denoised = every if findings.denoised is None else findings.denoised
        with working(thread_budget(runtime.threads)) as workers:
            scan.remove_floor(denoised, workers)
    warnings += _floor_warnings(scan) if chosen.rician else []
    warnings += findings.self_check.warnings
    return Outcome(chosen, warnings, findings.self_check, applied, computed_on, None, floor_removed)


def _floor_warnings(scan: PreparedScan) -> list[str]:
    noise = scan.noise
    if reason := scan.why_the_floor_stays:
        return [f"The noise floor was not removed: {reason}."] if scan.stack.is_magnitude else []
    if noise.coils_in_air and not coils_agree(noise.coils_in_air, noise.coils):
        return [
            f"The noise floor was removed as that of {noise.coils:g} coil(s), but the air is "
            f"like that of {noise.coils_in_air:.1f}. Leave coils out, or give the true number."
        ]
    return []


def remove_noise(scan: PreparedScan, sampler: Sampler, settings: ResolvedSettings) -> Applied:
    """Probe the model on a few slices, and then take from each slice what is safe to take.

    The `sampler` reads `scan`, or its aligned form.
    """
    release_free_memory()
    stack, rician = scan.stack, settings.rician and not scan.why_the_floor_stays
    probe = probe_slices(sampler)
    removal = Removal.of(
        probe.patterns(), probe.samples(probe.out), settings.detail, sampler.strength
    )
    removal, detail = keep_detail(sampler, probe, removal, settings.detail, settings.seed)
    noisier = probe_with_noise(sampler, probe, settings.seed)
    harm = HarmCheck(probe, noisier, removal)
    independence = count_independent(sampler.scan, probe, harm.noise_left)
    if (findings := harm.findings()).skip_reason:
        return Applied(findings=findings)
    fractions = harm.fractions[:, None, None].astype(np.float32)
    removed = [fractions * each.removed(removal, rician) for each in (probe, noisier)]
    worth = worth_in_white_matter(probe, noisier, removed, rician, settings.seed)
    del probe, noisier, removed
    release_free_memory()

    stopping_steps = np.zeros(stack.shape[0], int)

    def residual_of(estimate: Estimate) -> Residual:
        stopping_steps[estimate.place] = estimate.stopping_step
        return removal.residual(estimate.place, estimate.y, estimate.out)

    def give_back(residual: Residual) -> np.ndarray:
        if not rician:
            return removal(residual)
        estimate = sampler.scan.read(residual.slice_index)  # again, which saves holding it
        estimate -= residual.values
        return removal(residual, scan.above_floor(estimate, residual.slice_index))

    def subtract(each: tuple[int, np.ndarray]) -> None:
        index, removed = each
        if sampler.scan is not scan:  # aligning smears the outliers of single volumes
            keep_outliers(scan, index, removed)
        scan.subtract(index, keep_slice_means(scan, index, harm.safe_part(index, removed)))

    # Each step is lazy, so that only a few slices are in hand at a time.
    residuals = smooth_across(sampler.estimates(then=residual_of), stack.shape[0])
    in_own_places = sampler.scan.moved_back(sampler.workers.map(give_back, residuals))
    for _ in sampler.workers.map(subtract, enumerate(in_own_places)):
        pass
    return Applied(stopping_steps, (), detail, harm.findings(), independence, worth)


def _apply_directly(
    denoiser: Denoiser,
    scan: PreparedScan,
    model: Model,
    settings: ResolvedSettings,
    runtime: Runtime,
    shards: Iterable[DenoisedVolume] | None,
) -> Applied:
    """A method that is run as it was published has its result judged, and not changed."""
    slices = scan.stack.richest_slices(_CHECKED_SLICES)
    part, raw = (slices, slice(None)), None if scan.noise.failure else scan.read_slab(slices)
    if isinstance(denoiser, ShardableDenoiser):
        applied = denoiser.apply(scan, model, settings, runtime, shards)
    else:
        assert isinstance(denoiser, DirectDenoiser)
        applied = denoiser.apply(scan, model, settings, runtime)
    if raw is None:
        return applied
    with limited_threads(runtime.threads):
        check = Removed(scan, part, raw, raw - scan.read_slab(slices)).self_check()
    return attrs.evolve(applied, findings=Findings(check))


def sample_shard(
    scan: PreparedScan, model: Model, settings: Settings, runtime: Runtime, shard: int, shards: int
) -> Iterator[DenoisedVolume]:
    """One of `shards` equal parts of the volumes, denoised by a model that can be sharded."""
    chosen, denoiser = (
        _sampling_settings(scan, model, settings),
        load_denoiser(model.settings.entry),
    )
    assert isinstance(denoiser, ShardableDenoiser)
    if not _skip_reason(denoiser, scan, chosen):
        with stage(f"Sampling shard {shard + 1} of {shards}", runtime):
            part = slice(shard, None, shards)
            yield from denoiser.sample_volumes(scan, model, chosen, runtime, part)


def _overruled(settings: Settings, model: Model) -> list[str]:
    names = ", ".join(settings.overruled_by(model.settings))
    return [f"These settings had no effect, since the model has its own: {names}."] if names else []


def _unchanged(scan: PreparedScan, settings: ResolvedSettings, reason: str) -> Outcome:
    but = ", but for the correction of its phase" if scan.phase else ""
    told = f"The scan was returned unchanged{but}: {reason}."
    return Outcome(settings, [*scan.stack.notes, *scan.noise.notes, told])


def _untrained_model(scan: PreparedScan, settings: Settings, reason: str | None) -> Model:
    stack = scan.stack
    volumes, name = stack.volumes.tolist(), stack.scan.name
    notes = [*stack.notes] if scan.noise.failure else scan.warnings
    notes += [f"{LEFT_OUT}{reason}."] if reason else []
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


def _skip_reason(denoiser: Denoiser, scan: PreparedScan, settings: Settings) -> str | None:
    stack = scan.stack
    needed = settings.entry.needs_noise or len(stack.volumes) < 2 or not stack.tissue.any()
    return (scan.noise.failure if needed else None) or denoiser.skip_reason(scan)
