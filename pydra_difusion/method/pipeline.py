"""The last four of a run's six steps. `group.Group.denoise` calls them all in turn.

1. Estimate the noise, and 2. the head's motion: `prepare_scan`.
3. Fit a model to the scan: `train_model`.
4. Probe the model, 5. calibrate how much of its residual to remove, and 6. apply it: `apply_model`.

The scan's values are overwritten in step 6, so that a large scan is in memory only once.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial

import attrs
import numpy as np

from pydra_difusion.method.denoiser import DenoisedSlice, Denoiser, Loader, load_denoiser
from pydra_difusion.method.model import Model, Protocol
from pydra_difusion.method.noise.background import coils_agree
from pydra_difusion.method.prepare.prepared import PreparedScan
from pydra_difusion.method.training.checkpoint import Checkpoints
from pydra_difusion.method.training.device import choose_compute
from pydra_difusion.method.trust.calibration import Calibration, calibrate, subtract_noise
from pydra_difusion.method.trust.harm import Findings
from pydra_difusion.method.trust.probe import Sampler, in_mask, probe_slices
from pydra_difusion.method.trust.self_check import check_residual, residual_energies
from pydra_difusion.settings import ResolvedSettings, Runtime, Settings
from pydra_difusion.support.machine import (
    limited_threads,
    numpy_workers,
    release_free_memory,
)
from pydra_difusion.support.messages import Progress, stage

_CHECKED_SLICES = 10


@attrs.frozen(eq=False)
class Outcome:
    """Everything about a run but its image."""

    settings: ResolvedSettings
    model: Model
    skip_reason: str | None = None  # why the scan came back unchanged
    findings: Findings | None = None  # None if the result could not be checked
    stopping_steps: np.ndarray = np.zeros((0, 0), int)  # (slice, volume); no volumes if no chain
    calibration: Calibration | None = None  # None if the model is taken as published
    floor_removed: bool = False
    computed_on: str | None = None  # the device and the precision of sampling
    warnings: list[str] = attrs.field(factory=list)


def train_model(
    loaders: Sequence[Loader],
    settings: Settings,
    runtime: Runtime,
    checkpoints: Checkpoints | None = None,
) -> Model:
    """Fit one model to the scans of one protocol, leaving out those that cannot be denoised."""
    settings = settings.for_training()
    denoiser = load_denoiser(settings.entry)
    untrained: list[Model] = []
    for load in loaders:
        untrained.append(_untrained_model(denoiser, load(), settings))
        untrained[0].require_alike(untrained[-1])
    model = attrs.evolve(untrained[0], warnings=[each.warnings[0] for each in untrained])
    usable = [load for load, each in zip(loaders, untrained, strict=True) if not each.skip_reason]
    if not usable:
        return model
    release_free_memory()
    with stage("Training", runtime):
        fit = denoiser.fit(usable, settings, runtime, checkpoints)
    return attrs.evolve(model, **attrs.asdict(fit, recurse=False), name="model", skip_reason=None)


def apply_model(
    scan: PreparedScan,
    model: Model,
    settings: Settings,
    runtime: Runtime,
    shards: Iterable[DenoisedSlice] | None = None,
) -> Outcome:
    """Denoise `scan` in place and check the result. `shards` are what `sample_shard` gave."""
    chosen = _sampling_settings(scan, model, settings)
    denoiser = load_denoiser(chosen.entry)
    outcome = Outcome(chosen, model, _skip_reason(denoiser, scan, chosen))
    if not outcome.skip_reason:
        if chosen.entry.reusable and shards is None:
            compute = choose_compute(runtime)
            runtime = compute.held_in(runtime)
            outcome = attrs.evolve(outcome, computed_on=str(compute))
        with stage("Sampling", runtime):
            if chosen.entry.calibrated and not scan.noise.failure:
                with denoiser.sampler(scan, model, chosen, runtime, shards) as sampler:
                    outcome = _apply_calibrated(scan, sampler, outcome)
            else:
                every = range(scan.stack.shape[0])
                slices = shards or denoiser.denoise_slices(scan, model, chosen, runtime, every)
                outcome = _apply_as_published(scan, slices, outcome, runtime)
    if outcome.findings and not outcome.skip_reason and scan.removes_floor(chosen.rician):
        with numpy_workers(runtime.threads) as workers:
            remove_floor = partial(scan.remove_floor, outcome.findings.denoised)
            workers.run(remove_floor, range(scan.stack.shape[0]))
        outcome = attrs.evolve(outcome, floor_removed=True)
    return attrs.evolve(outcome, warnings=_warnings(denoiser, scan, settings, outcome))


def sample_shard(
    scan: PreparedScan, model: Model, settings: Settings, runtime: Runtime, shard: int, shards: int
) -> Iterator[DenoisedSlice]:
    """Yield one of `shards` equal parts of the slices, denoised by a model that is shardable."""
    chosen = _sampling_settings(scan, model, settings)
    denoiser = load_denoiser(chosen.entry)
    if not _skip_reason(denoiser, scan, chosen):
        slices = range(shard, scan.stack.shape[0], shards)
        with stage(f"Sampling shard {shard + 1} of {shards}", runtime):
            progress = Progress(len(slices))
            for denoised in denoiser.denoise_slices(scan, model, chosen, runtime, slices):
                yield denoised
                progress.advance()


def _apply_calibrated(scan: PreparedScan, sampler: Sampler, outcome: Outcome) -> Outcome:
    """Steps 4 to 6. The `sampler` reads `scan`, or its aligned form."""
    release_free_memory()
    calibration = calibrate(sampler, probe_slices(sampler), outcome.settings)
    if reason := calibration.harm.skip_reason:
        return attrs.evolve(outcome, skip_reason=reason, findings=calibration.harm.findings(scan))
    release_free_memory()
    stopping_steps, shares_left = subtract_noise(scan, sampler, calibration)
    return attrs.evolve(
        outcome,
        findings=calibration.harm.findings(scan, shares_left),
        stopping_steps=stopping_steps[:, None],
        calibration=calibration,
    )


def _apply_as_published(
    scan: PreparedScan, slices: Iterable[DenoisedSlice], outcome: Outcome, runtime: Runtime
) -> Outcome:
    """Write the denoised `slices` into `scan` as they come, and judge what was removed."""
    stack = scan.stack
    checked = stack.richest_slices(_CHECKED_SLICES)
    raw = None if scan.noise.failure else scan.read_slab(checked)
    steps = {}
    progress = Progress(stack.shape[0])
    for denoised in slices:
        stack.write(denoised.slice_index, denoised.values, denoised.volumes)
        steps[denoised.slice_index] = denoised.stopping_steps
        progress.advance()
    outcome = attrs.evolve(outcome, stopping_steps=np.array([steps[n] for n in sorted(steps)]))
    if raw is None:
        return outcome
    with limited_threads(runtime.threads):
        residual = in_mask(raw - scan.read_slab(checked), stack.tissue[checked])
        removed = scan, (checked, slice(None)), raw, residual
        check = check_residual(*removed, residual_energies(*removed)).with_drift_of(scan)
    return attrs.evolve(outcome, findings=Findings(check, denoised=np.arange(len(stack.volumes))))


def _warnings(
    denoiser: Denoiser, scan: PreparedScan, asked: Settings, outcome: Outcome
) -> list[str]:
    warnings = [*scan.stack.notes, *scan.noise.notes]
    if outcome.skip_reason:
        but = ", apart from phase correction" if scan.phase else ""
        unchanged = f"The scan was returned unchanged{but}: {outcome.skip_reason}."
        return [*warnings, f"{unchanged} Use it as you would the raw scan."]
    if names := ", ".join(asked.overruled_by(outcome.model.settings)):
        warnings.append(
            f"These settings had no effect, because the model was trained with its own: {names}. "
            "The result can be used. To apply them, train a new model."
        )
    warnings += denoiser.notes(scan, outcome.settings, outcome.stopping_steps)
    if not outcome.findings:
        unchecked = f"The result could not be checked: {scan.noise.failure}."
        return [*warnings, f"{unchecked} Look for anatomy in the residual before you use it."]
    floor = _floor_warnings(scan) if outcome.settings.rician else []
    return [*warnings, *outcome.findings.notes, *floor, *outcome.findings.self_check.warnings]


def _floor_warnings(scan: PreparedScan) -> list[str]:
    noise = scan.noise
    if reason := scan.why_the_floor_stays:
        usable = "The result can be used, and has the same floor as the raw scan."
        warning = f"The noise floor was not removed: {reason}. {usable}"
        return [warning] if scan.stack.is_magnitude else []
    if noise.coils_in_air and not coils_agree(noise.coils_in_air, noise.coils):
        return [
            f"The noise floor was removed for {noise.coils:g}-coil data, but the background "
            f"suggests {noise.coils_in_air:.1f} coils. Low signals may be biased. Run again with "
            "coils set to auto, or to the true number."
        ]
    return []


def _untrained_model(denoiser: Denoiser, scan: PreparedScan, settings: Settings) -> Model:
    """What one scan gives a model besides weights: its protocol, and the warnings about it."""
    stack = scan.stack
    warnings = [*stack.notes, *scan.noise.notes]
    if reason := _skip_reason(denoiser, scan, settings):
        warnings.append(f"The scan was left out of training: {reason}.")
    protocol = Protocol.of(len(stack.data), stack.scan.gradients)
    return Model(
        settings,
        protocol,
        stack.volumes.tolist(),
        warnings=[warnings],
        name=stack.scan.name,
        skip_reason=reason,
    )


def _sampling_settings(scan: PreparedScan, model: Model, settings: Settings) -> ResolvedSettings:
    stack = scan.stack
    protocol = Protocol.of(len(stack.data), stack.scan.gradients)
    model.require_fit(stack.scan.name, protocol, stack.volumes.tolist())
    return model.settings.sampled_as(settings).resolved()


def _skip_reason(denoiser: Denoiser, scan: PreparedScan, settings: Settings) -> str | None:
    stack = scan.stack
    needed = settings.entry.needs_noise or len(stack.volumes) < 2 or not stack.tissue.any()
    return (scan.noise.failure if needed else None) or denoiser.skip_reason(scan)
