"""Threads that each take a share of the work."""

import time

import numpy as np
import pytest
import torch

from pydra_difusion import Runtime, Settings, denoise
from pydra_difusion.evaluation.phantom import make_phantom
from pydra_difusion.evaluation.scanner import moved
from pydra_difusion.method.networks.unet import SmallUNet
from pydra_difusion.method.training.device import computing
from pydra_difusion.method.training.optimiser import Optimiser
from pydra_difusion.method.training.sharing import data_parallel, torch_workers, training_workers
from pydra_difusion.support.machine import in_background, working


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
        with torch_workers(compute.device) as workers:
            in_shares = learn(data_parallel(network, workers), 1)
        assert torch.get_num_threads() == 3
    torch.testing.assert_close(in_shares, whole)


def test_muon_takes_the_same_step_on_any_number_of_workers():
    def stepped(count):
        torch.manual_seed(0)
        network = SmallUNet(3, 3, 8, 1)
        for parameter in network.parameters():
            parameter.grad = torch.randn_like(parameter)
        with working(count) as workers:
            Optimiser(network, 0.01, 10, "muon", False, workers=workers).step(0)
        return network.state_dict()

    for count in (2, 16):
        torch.testing.assert_close(stepped(count), stepped(1))


def test_only_a_large_batch_is_shared():
    with working(4) as workers:
        counts = [
            training_workers(workers, Settings(batch=n).resolved()).count for n in (6, 24, 64)
        ]
    assert counts == [1, 3, 4]


@pytest.mark.parametrize("calls", [1, 2])
def test_an_error_in_the_background_reaches_the_caller(calls):
    def fail():
        with in_background() as start:
            for _ in range(calls):
                start(int, "no number")

    with pytest.raises(ValueError, match="no number"):
        fail()


def test_workers_answer_in_order_and_take_up_little_ahead():
    taken = []

    def slow_at_first(item):
        time.sleep(0.05 * (item == 0))
        return -item

    with working(2) as workers:
        answers = workers.map(slow_at_first, (taken.append(n) or n for n in range(9)))
        assert (next(answers), taken) == (0, [0, 1, 2])
        assert list(answers) == [-n for n in range(1, 9)]


@pytest.mark.parametrize("voxels", [0, 1])
def test_slices_that_are_written_in_place_are_no_context_to_other_threads(voxels):
    scan = make_phantom({1000: 8}, 1, 15, (70, 72, 14))
    scan = moved(scan, voxels) if voxels else scan
    one, several = (
        denoise(scan.noisy, scan.gradients.bvals, steps=0, precision="float32", threads=threads)
        for threads in (1, 5)
    )
    np.testing.assert_allclose(several, one, atol=0.002 * scan.sigma)
