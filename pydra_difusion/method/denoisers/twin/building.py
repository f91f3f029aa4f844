"""The network that the settings of `twin` ask for, and its first weights."""

from functools import partial
from typing import cast

import attrs
import torch
from torch import nn

from pydra_difusion.method.denoisers.twin.adaptive import AdaptiveNetwork, Description
from pydra_difusion.method.denoisers.twin.blend import Blend
from pydra_difusion.method.denoisers.twin.network import TwinNetwork
from pydra_difusion.method.denoisers.twin.start import Start
from pydra_difusion.method.networks.weights import new_network
from pydra_difusion.method.prepare.components import Components
from pydra_difusion.method.training.device import Compute
from pydra_difusion.settings import TWIN_NETWORKS, ResolvedSettings, Settings
from pydra_difusion.support.archive import Arrays
from pydra_difusion.support.errors import refusal

Member = AdaptiveNetwork | TwinNetwork
_DEEPER_IN_A_BLEND = 4  # the flat network, so that it sees as far as the U-Net


def build_network(extras: Arrays, settings: ResolvedSettings, compute: Compute) -> nn.Module:
    """The network of a model with these `extras`, which have a colour if its U-Net had a start."""
    kinds = TWIN_NETWORKS[settings.twin_network]
    members = {kind: _member(kind, extras, settings, compute) for kind in kinds}
    return Blend(members) if len(members) > 1 else members[settings.twin_network]


def _member(kind: str, extras: Arrays, settings: ResolvedSettings, compute: Compute) -> Member:
    components = Components.from_arrays(extras)
    if kind != "unet" or "colour" not in extras:
        deeper = _DEEPER_IN_A_BLEND if (kind, settings.twin_network) == ("flat", "both") else 1
        return TwinNetwork(kind, components, settings.width, deeper * settings.depth, compute)
    variance = components.variance[: components.channels]
    scan = Description(*(torch.tensor(part)[None] for part in (variance, extras["colour"], [0.0])))
    return AdaptiveNetwork(scan, settings.width, settings.depth, compute)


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
            start.graft(kind, member)
    if start and start.share is not None and isinstance(network, Blend):
        network.share.fill_(start.share)
    return network


def with_room_for(start: Start | None, settings: Settings) -> ResolvedSettings:
    """The settings, with a network that can hold the starting weights."""
    if not start:
        return settings.resolved()
    if settings.init_file:
        kind = settings.twin_network or start.kind
        if kind not in ("both", start.kind):
            cause = f"has the twin_network {start.kind}, not {kind}"
            raise refusal(settings.init_file, cause, "Leave twin_network out of the settings")
        settings = attrs.evolve(settings, twin_network=kind)
    chosen = settings.resolved()
    for name, needed in {"width": start.width, "depth": start.depth}.items():
        if (asked := getattr(settings, name)) and asked < needed:
            cause = f"has a {name} of {needed}, which is more than {asked}"
            raise refusal(settings.init_file, cause, f"Leave {name} out of the settings")
        chosen = attrs.evolve(chosen, **{name: max(needed, getattr(chosen, name))})
    return chosen
