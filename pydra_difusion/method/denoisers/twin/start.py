"""The network that `twin` starts from: the shipped weights, those of any model, or random ones."""

from functools import partial
from pathlib import Path
from typing import cast

import attrs
import numpy as np
import torch
from torch import Tensor, nn

from pydra_difusion.method.denoisers.twin import START_WIDTH
from pydra_difusion.method.denoisers.twin.adaptive import AdaptiveNetwork, Conditioning, layout
from pydra_difusion.method.denoisers.twin.blend import Blend
from pydra_difusion.method.denoisers.twin.network import TwinNetwork
from pydra_difusion.method.model import load_model
from pydra_difusion.method.networks.weights import new_network, no_weights
from pydra_difusion.method.prepare.components import Components
from pydra_difusion.method.training.device import Compute
from pydra_difusion.settings import TWIN_NETWORKS, ResolvedSettings, Settings
from pydra_difusion.support.archive import Arrays, read_archive, section, write_archive
from pydra_difusion.support.errors import InputError
from pydra_difusion.support.files import digest

SHIPPED = Path(__file__).with_name("start.safetensors")
FORMAT_VERSION = 2
_KIND = "starting weights"
_SHUT = -12  # the bias of a sigmoid that lets nothing through


@attrs.frozen(eq=False)
class Start:
    """The weights of each kind of network in a file, their size, and its digest."""

    networks: dict[str, Arrays]
    channels: int
    width: int
    depth: int
    sha256: str
    share: float | None = None  # of a blend

    @property
    def kind(self) -> str:
        """The choice of ``twin_network`` that it stands for as it is."""
        return next(iter(self.networks)) if self.share is None else "both"

    @torch.no_grad()
    def load_pretrained(self, kind: str, network: AdaptiveNetwork | TwinNetwork) -> None:
        """Make a `network` of any channels, and at least this size, compute what its `kind` does.

        What it has beyond them keeps its random values, but has no say until training gives it one.
        """
        weights = self.networks[kind]
        (inputs, outputs) = layout(self.channels)
        for name, target in network.state_dict().items():
            if name not in weights:
                if ".mix." in name or name.startswith(
                    "conditioning.2"
                ):  # the last layer of a branch
                    target.zero_()
                continue
            source = torch.tensor(weights[name])
            if name == "body.head.weight":
                source = _regroup(source, 1, inputs, network.inputs)
            elif name.startswith(("body.tail", "body.answer")):
                source = _regroup(source, 0, outputs, network.outputs)
            target[: len(source)] = 0
            target[tuple(map(slice, source.shape))] = source
        if isinstance(network, AdaptiveNetwork) and "conditioning.0.weight" not in weights:
            # It was trained without the pull of neighbours.
            network.body.tail.state_dict()["bias"].split(network.outputs)[2].fill_(_SHUT)


def load_start(settings: Settings) -> Start:
    """The weights that `settings` name."""
    if not (path := settings.init_file):
        weights, description = read_archive(SHIPPED, _KIND, FORMAT_VERSION)
        networks = {kind: section(weights, kind) for kind in TWIN_NETWORKS["both"]}
        return Start(networks, description["channels"], START_WIDTH, 1, digest(SHIPPED))
    model = load_model(path)
    if not settings.init.endswith((sha256 := digest(path))[:16]):
        raise InputError(path, "has changed since it was named as init", "Name it again")
    if model.settings.method != settings.method:
        cause = f"is a {model.settings.method} model"
        raise InputError(path, cause, f"Start from a {settings.method} model, or leave init out")
    if not model.weights:
        raise no_weights(model)
    channels = Components.from_arrays(model.extras).channels
    made = model.settings.resolved()
    kinds = TWIN_NETWORKS[made.twin_network]
    networks = {kind: section(model.weights, f"members.{kind}") or model.weights for kind in kinds}
    share = float(model.weights["share"]) if len(kinds) > 1 else None
    return Start(networks, channels, made.width, made.depth, sha256, share)


def save_start(path: Path, networks: dict[str, Arrays], channels: int) -> Path:
    """Write the weights to ship, of each kind of network, in half precision."""
    arrays = {
        f"{kind}.{name}": array.astype(np.float16)
        for kind, weights in networks.items()
        for name, array in weights.items()
    }
    return write_archive(path, _KIND, arrays, {"channels": channels}, FORMAT_VERSION)


def _regroup(weights: Tensor, axis: int, old: tuple[int, ...], new: tuple[int, ...]) -> Tensor:
    """`weights` with each group along `axis` cut or padded, from its `old` size to its `new`.

    A `TwinNetwork` lacks the last groups of the layout.
    """
    groups = weights.movedim(axis, 0).tensor_split(np.cumsum(old[:-1]).tolist())
    resized = [weights.new_zeros(size, *groups[0].shape[1:]) for size in new]
    for group, target in zip(groups, resized, strict=False):
        target[: len(group)] = group[: len(target)]
    return torch.cat(resized).movedim(0, axis)


Member = AdaptiveNetwork | TwinNetwork
_DEEPER_IN_A_BLEND = 4  # the flat network, so that it sees as far as the U-Net


def build_network(extras: Arrays, settings: ResolvedSettings, compute: Compute) -> nn.Module:
    """The network of a model with these `extras`, whose U-Net is conditioned if it had a start."""
    kinds = TWIN_NETWORKS[settings.twin_network]
    members = {kind: _member(kind, extras, settings, compute) for kind in kinds}
    return Blend(members) if len(members) > 1 else members[settings.twin_network]


def _member(kind: str, extras: Arrays, settings: ResolvedSettings, compute: Compute) -> Member:
    components = Components.from_arrays(extras)
    if kind != "unet" or "noise_correlation" not in extras:
        deeper = _DEEPER_IN_A_BLEND if (kind, settings.twin_network) == ("flat", "both") else 1
        return TwinNetwork(kind, components, settings.width, deeper * settings.depth, compute)
    variance = components.variance[: components.channels]
    conditioning = Conditioning(
        *(torch.tensor(part)[None] for part in (variance, extras["noise_correlation"], [0.0]))
    )
    return AdaptiveNetwork(conditioning, settings.width, settings.depth, compute)


def members_of(network: nn.Module, settings: ResolvedSettings) -> dict[str, Member]:
    """The networks of a blend, or the one network, by kind."""
    found = (
        dict(network.members) if isinstance(network, Blend) else {settings.twin_network: network}
    )
    return cast(dict[str, Member], found)


def started_network(
    extras: Arrays, settings: ResolvedSettings, compute: Compute, start: Start | None
) -> nn.Module:
    """A network to train, with the weights of `start` in each member for which it has any."""
    build = partial(build_network, extras, settings, compute)
    network = new_network(build, settings.seed, compute.device)
    for kind, member in members_of(network, settings).items():
        if start and kind in start.networks:
            start.load_pretrained(kind, member)
            if settings.recipe.fine_level_only and isinstance(member, AdaptiveNetwork):
                member.body.freeze_coarse_level()
    if start and start.share is not None and isinstance(network, Blend):
        network.share.fill_(start.share)
    return network
