"""Loading a model's weights."""

import attrs
import pytest
import torch
from torch import nn

from pydra_difusion import DifusionError, InputError, Runtime, Settings
from pydra_difusion.method.model import Model, Protocol
from pydra_difusion.method.networks.weights import trained_network, weights_of
from pydra_difusion.method.training.device import computing

MODEL = Model(Settings(), Protocol(2, None, None), [0, 1], weights_of(nn.Linear(2, 3)))


def test_a_gpu_that_is_full_is_not_blamed_on_the_model():
    class TooLarge(nn.Linear):
        def to(self, *_):
            raise torch.OutOfMemoryError("CUDA out of memory")

    with (
        pytest.raises(DifusionError, match="GPU ran out of memory"),
        computing(Runtime(device="cpu")) as compute,
    ):
        trained_network(lambda: TooLarge(2, 3), MODEL, compute.device)


@pytest.mark.parametrize("weights", [{}, weights_of(nn.Linear(2, 4))])
def test_weights_that_are_missing_or_of_another_network_are_refused(weights):
    model = attrs.evolve(MODEL, weights=weights)
    with pytest.raises(InputError, match="holds no weights"):
        trained_network(lambda: nn.Linear(2, 3), model, torch.device("cpu"))
