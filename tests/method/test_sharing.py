"""Threads that each take a share of the batch."""

import pytest
import torch

from pydra_difusion import Runtime
from pydra_difusion.method.training.device import computing
from pydra_difusion.method.training.sharing import shared_out


class Network(torch.nn.Conv2d):
    def forward(self, images, level):
        assert self.threads in (None, torch.get_num_threads())
        return super().forward(images).tanh() * level


@pytest.mark.parametrize("batch", [1, 5, 8])
def test_shares_give_the_output_and_gradient_of_the_whole_batch(batch):
    torch.manual_seed(0)
    network, inputs = Network(2, 3, 3), (torch.randn(batch, 2, 6, 6), torch.rand(batch, 1, 1, 1))

    def learn(forward, threads):
        network.threads = threads
        out = forward(*inputs)
        return out, *torch.autograd.grad(out.exp().mean(), list(network.parameters()))

    whole = learn(network, None)
    with computing(Runtime(device="cpu")) as compute:
        torch.set_num_threads(3)
        with shared_out(network, compute.device) as shared:
            in_shares = learn(shared, 1)
        assert torch.get_num_threads() == 3
    torch.testing.assert_close(in_shares, whole)
