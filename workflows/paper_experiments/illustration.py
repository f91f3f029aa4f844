"""What the paper's figures of ξ, Fusion, b_x and d_x show, for one volume of a scan."""

import time
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from pydra_difusion.method.denoisers.images import paired_volumes
from pydra_difusion.method.denoisers.paper.network import PaperNetwork
from pydra_difusion.method.denoisers.paper.sampling import brain_coefficient, distance
from pydra_difusion.method.diffusion.fusion import di_noise, diffuse, lambdas, run_walk
from pydra_difusion.method.diffusion.sampling import flip_average, sample
from pydra_difusion.method.model import Model
from pydra_difusion.method.networks.weights import trained_network
from pydra_difusion.method.prepare.stack import Stack
from pydra_difusion.method.prepare.unit_range import UnitRange
from pydra_difusion.method.training.device import computing
from pydra_difusion.settings import Runtime

_FUSION_STEPS = (1, 2, 3, 10, 300)


class Illustration(NamedTuple):
    """Images are in [−1, 1]."""

    xi: np.ndarray  # of every pixel
    fused: dict[int, np.ndarray]  # λ₁ x + λ₂ x' of one slice, by t
    b_x: np.ndarray  # of each slice
    steps: list[int]
    d_x: dict[int, np.ndarray]  # after each of the steps, by slice
    seconds_a_step: float  # for one slice


def illustrate(stack: Stack, model: Model, runtime: Runtime) -> Illustration:
    """Follow a few slices of the second weighted volume through the published method."""
    unit = UnitRange(stack)
    settings = model.settings.resolved()
    volumes = paired_volumes(stack)
    pair = [unit.read(index, volumes[[1, 0]]) for index in range(stack.shape[0])]
    x, x_prime = torch.from_numpy(np.stack(pair)).chunk(2, 1)
    xi = di_noise(x, x_prime, [np.random.default_rng(settings.seed)] * len(x))
    shown = stack.richest_slices(3).tolist()
    middle = stack.richest_slices(1)[0]
    steps = run_walk(settings.t_c, settings.t_r, settings.p)
    distances = []

    def record(out: Tensor, rows: Tensor) -> Tensor:
        distances.append(distance(x[shown], out.cpu()).numpy())
        return torch.zeros_like(rows, dtype=torch.bool)

    with computing(runtime) as compute:
        build = partial(PaperNetwork.for_model, model, settings, compute)
        network = trained_network(build, model, compute.device)
        start = time.perf_counter()
        sample(
            lambda x_t, t, _: flip_average(network, x_t, t, settings.flips).clamp(-1, 1),
            diffuse(x, x_prime, xi, settings.t_c)[shown].to(compute.device),
            steps,
            record,
        )
        seconds = (time.perf_counter() - start) / len(steps) / len(shown)
    fused = {t: np.tensordot(lambdas(t), pair[middle], 1) for t in _FUSION_STEPS}
    d_x = dict(zip(shown, np.transpose(distances), strict=True))
    return Illustration(
        xi.numpy().ravel(), fused, brain_coefficient(x).numpy(), steps, d_x, seconds
    )
