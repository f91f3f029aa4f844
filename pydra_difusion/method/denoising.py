"""From a scan to a model, and from a model to a denoised scan, by either method."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import attrs
import numpy as np
import torch
from torch import nn

from pydra_difusion.archive import read_archive, section, write_archive
from pydra_difusion.errors import refusal
from pydra_difusion.files import PathLike
from pydra_difusion.machine import limited_threads, thread_budget
from pydra_difusion.method import paper
from pydra_difusion.method.checkpoint import Checkpoints
from pydra_difusion.method.components import Components, find_components
from pydra_difusion.method.device import Compute, choose_compute, computing
from pydra_difusion.method.model import Model, Protocol
from pydra_difusion.method.noise import Noise, estimate_noise
from pydra_difusion.method.rician import remove_floor
from pydra_difusion.method.selfcheck import SelfCheck, Witness
from pydra_difusion.method.stack import Stack
from pydra_difusion.method.training import Pairing, progress, seeded, train
from pydra_difusion.method.twin import TwinNetwork, TwinPairs
from pydra_difusion.method.twin_sampling import TwinSampler
from pydra_difusion.scan.series import Scan
from pydra_difusion.settings import Runtime, Settings

#: Gives a scan when called, so that many scans need not be in memory together.
Loader = Callable[[], tuple[Stack, Noise]]
#: A volume's index, its denoised (slice, row, column) values, and its slices' stopping steps.
Volume = tuple[int, np.ndarray, np.ndarray]

_MOST_EPOCHS, _FEWEST_STEPS = 150, 60


@attrs.frozen(eq=False)
class Outcome:
    """What a run has to tell besides the image."""

    settings: Settings
    warnings: list[str]
    self_check: SelfCheck | None = None  # None if the scan came back unchanged
    stopping_steps: np.ndarray | None = None  # per slice; the median over volumes for `paper`
    contrast_gain: float | None = None


def denoise_scan(
    scan: Scan, settings: Settings, runtime: Runtime, model: Model | None = None
) -> Outcome:
    """Estimate the noise, train unless given a `model`, and denoise `scan.data` in place."""
    choose_compute(runtime)
    stack = Stack(scan)
    noise = estimate_noise(stack, thread_budget(runtime.threads))
    model = model or train_model([lambda: (stack, noise)], settings, runtime)
    return apply_model(stack, noise, model, settings, runtime)


def train_model(
    loaders: Sequence[Loader],
    settings: Settings,
    runtime: Runtime,
    checkpoints: Checkpoints | None = None,
) -> Model:
    """One model for the scans of one protocol. Scans whose noise is unknown teach it nothing."""
    settings = settings.for_training()
    usable, voxels, blank = [], 0, None
    for load in loaders:
        stack, noise = load()
        own = Model(settings, _protocol(stack), stack.volumes.tolist(), name=stack.scan.name)
        blank = blank or own
        blank.protocol.require_same(blank.name, own.protocol, own.name)
        if own.volumes != blank.volumes:
            raise refusal(
                own.name, f"has other volumes empty than {blank.name}", "Leave it out of training"
            )
        blank.warnings.append([*stack.scan.notes, *noise.warnings])
        if not _obstacle(stack, noise, settings):
            usable.append(load)
            voxels += int(stack.tissue.sum() / (noise.autocorrelation**2).sum())  # independent ones
    assert blank is not None
    if not usable:
        return blank
    chosen = settings.resolved()
    if settings.steps is None and settings.method == "twin":  # a small scan would be memorised
        enough = max(_FEWEST_STEPS, _MOST_EPOCHS * voxels // (chosen.batch * chosen.crop**2))
        chosen = attrs.evolve(chosen, steps=min(chosen.steps, enough))
    with computing(runtime) as compute:
        pairing: Pairing
        if settings.method == "twin":
            components = find_components(load() for load in usable)
            pairing = TwinPairs((load() for load in usable), components, chosen)
        else:
            components, pairing = None, paper.PaperPairs((load()[0] for load in usable), chosen)
        network = build_network(chosen, components, compute)
        losses = train(network, pairing, chosen, compute, checkpoints, runtime.quiet)
    weights = {name: tensor.cpu().numpy() for name, tensor in network.state_dict().items()}
    return attrs.evolve(
        blank, settings=chosen, weights=weights, components=components, losses=losses, name="model"
    )


def build_network(settings: Any, components: Components | None, compute: Compute) -> nn.Module:
    """A new network for resolved `settings`, on its device."""

    def build() -> nn.Module:
        if components is None:
            return paper.PaperNetwork(settings, compute)
        return TwinNetwork(components, settings, compute)

    network = seeded(build, settings.seed).to(compute.device)
    return network.to(memory_format=torch.channels_last)  # type: ignore[call-overload]


def apply_model(
    stack: Stack,
    noise: Noise,
    model: Model,
    settings: Settings,
    runtime: Runtime,
    sampled: Iterable[Volume] | None = None,
) -> Outcome:
    """Denoise in place and check the result. `sampled` are volumes that `sample_share` gave."""
    chosen = _sampling_settings(stack, model, settings)
    warnings = [*stack.scan.notes, *noise.warnings]
    if obstacle := _obstacle(stack, noise, chosen):
        return Outcome(chosen, [*stack.scan.notes, f"The scan was returned unchanged: {obstacle}."])
    witness, gain = Witness(stack, noise), None
    if model.components:
        with computing(runtime) as compute:
            network = _trained_network(model, compute)
            sampler = TwinSampler(stack, noise, network, model.components, chosen, compute.device)
            stops, gain = sampler.run(runtime.quiet), sampler.gain
    else:
        each = []
        for volume, values, stopped in sampled or sample_share(
            stack, noise, model, settings, runtime
        ):
            for index, plane in enumerate(values):
                stack.write(index, plane[None], np.array([volume]))
            each.append(stopped)
        stops = np.median(each, axis=0).astype(int)
    with limited_threads(runtime.threads):
        check = witness.check()
    if chosen.rician and stack.scan.signed:
        warnings.append("The Rician floor was not removed: a magnitude has no negative values.")
    elif chosen.rician:
        for index, sigma in enumerate(noise.sigma):
            stack.write(index, remove_floor(stack.read(index) / sigma) * sigma)
    return Outcome(chosen, warnings + check.warnings, check, stops, gain)


def sample_share(
    stack: Stack,
    noise: Noise,
    model: Model,
    settings: Settings,
    runtime: Runtime,
    share: int = 0,
    shares: int = 1,
) -> Iterator[Volume]:
    """One of `shares` equal shares of the volumes, denoised by a `paper` model."""
    chosen = _sampling_settings(stack, model, settings)
    if _obstacle(stack, noise, chosen):
        return
    wanted = paper.paired_volumes(stack)[share::shares].tolist()
    with computing(runtime) as compute, progress("Sampling", len(wanted), runtime.quiet) as bar:
        network = _trained_network(model, compute)
        for volume in paper.sample_volumes(stack, network, chosen, compute.device, wanted):
            yield volume
            bar.update()


def save_share(path: PathLike, volumes: Iterable[Volume]) -> Path:
    """Store what `sample_share` gave."""
    arrays: dict[str, np.ndarray] = {}
    for index, values, stops in volumes:
        arrays |= {f"values.{index}": values, f"stops.{index}": stops}
    return write_archive(path, "share", arrays, {})


def load_shares(paths: Iterable[PathLike]) -> Iterator[Volume]:
    """The volumes of stored shares, one share in memory at a time."""
    for path in paths:
        arrays, _ = read_archive(path, "share")
        for index, values in section(arrays, "values").items():
            yield int(index), values, arrays[f"stops.{index}"]


def _protocol(stack: Stack) -> Protocol:
    return Protocol.of(len(stack.data), stack.scan.gradients)


def _sampling_settings(stack: Stack, model: Model, settings: Settings) -> Any:
    model.require_fit(stack.scan.name, _protocol(stack), stack.volumes.tolist())
    return model.settings.sampled_as(settings).resolved()


def _obstacle(stack: Stack, noise: Noise, settings: Settings) -> str | None:
    if not noise.doubt and settings.method == "paper" and len(paper.paired_volumes(stack)) < 2:
        return "the paper's method needs two weighted volumes"
    return noise.doubt


def _trained_network(model: Model, compute: Compute) -> nn.Module:
    network = build_network(model.settings.resolved(), model.components, compute)
    try:
        network.load_state_dict({k: torch.tensor(v) for k, v in model.weights.items()})
    except RuntimeError:
        raise refusal(model.name, "holds no weights for its network", "Train it again") from None
    return network.eval()
