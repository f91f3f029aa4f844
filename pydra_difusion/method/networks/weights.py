"""Giving a network its weights, new or stored, and taking them out again."""

from collections.abc import Callable
from typing import TypeVar

import torch
from torch import nn

from pydra_difusion.method.model import Model
from pydra_difusion.support.archive import Arrays
from pydra_difusion.support.errors import InputError

Network = TypeVar("Network", bound=nn.Module)


def new_network(build: Callable[[], Network], seed: int, device: torch.device) -> Network:
    """A network whose weights follow from `seed`. torch's own generator is left untouched."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        network = build().to(device)
    return network.to(memory_format=torch.channels_last)  # type: ignore[call-overload]


def trained_network(build: Callable[[], Network], model: Model, device: torch.device) -> Network:
    """A network with the weights of `model`, ready to sample."""
    network = new_network(build, model.settings.seed, device)
    shapes = {name: tuple(tensor.shape) for name, tensor in network.state_dict().items()}
    if shapes != {name: values.shape for name, values in model.weights.items()}:
        raise no_weights(model)
    network.load_state_dict({k: torch.tensor(v) for k, v in model.weights.items()})
    return network.eval()


def no_weights(model: Model) -> Exception:
    """The error for a model that was never trained, or is not all there."""
    return InputError(model.name, "holds no weights for its network", "Train it again")


def weights_of(network: nn.Module) -> Arrays:
    """The weights as a model keeps them."""
    return {name: tensor.cpu().numpy() for name, tensor in network.state_dict().items()}
