"""The regression of the network's error on the products of the strong components."""

import attrs
import numpy as np
import pytest
import torch

from pydra_difusion import Settings
from pydra_difusion.method.denoisers.twin.regression import Regression, fit_regression
from pydra_difusion.method.diffusion.fusion import Pair
from pydra_difusion.method.prepare.components import Components
from pydra_difusion.method.prepare.crops import OVERLAP, tiles
from pydra_difusion.support.machine import Workers
from tests.helpers import gain_db
from tests.method.scans import HEAD, applied, trained

COMPONENTS = Components(np.zeros(3), np.eye(3), np.array([400, 400, 1.5], np.float32))


class DropsTheWeakChannel(torch.nn.Module):
    def forward(self, x, level, context):
        return x * torch.tensor([1.0, 1, 0])[:, None, None]


def fitted(curvature, side):
    """The error left in a weak channel that is the bounded product of two strong ones."""
    generator = torch.Generator().manual_seed(0)
    clean, noise, n = torch.randn(3, 8, 1, 3, side, side, generator=generator)
    clean[:, :, 2] = curvature * clean[:, :, :2].prod(2) / (1 + clean[:, :, :2].square().mean(2))
    clean[:, :, :2] *= 20
    y, n = (clean + noise).repeat(1, 2, 1, 1, 1), torch.cat([n, -n], 1)
    batches = [
        Pair(x - added / 0.2, x + 0.2 * added, None, torch.ones_like(x[:, :1]))
        for x, added in zip(y, n, strict=True)
    ]
    network, cpu = DropsTheWeakChannel(), torch.device("cpu")
    coefficients = fit_regression(network, COMPONENTS, batches, 1, cpu, Workers())
    out = Regression(network, COMPONENTS, coefficients)(y[:, 0], torch.ones(1), None)
    return (out - clean[:, 0])[:, 2].square().mean().item(), clean[:, 0, 2].square().mean().item()


def test_a_weak_component_is_recovered_from_the_strong_ones_with_no_clean_target():
    error, signal = fitted(curvature=2, side=48)
    assert error < 0.02 * signal


def test_noise_alone_is_hardly_fitted():
    error, _ = fitted(curvature=0, side=8)
    assert error < 0.002  # ridge regression alone leaves 0.005


def test_too_few_voxels_are_not_fitted_at_all():
    error, signal = fitted(curvature=2, side=4)
    assert error == pytest.approx(signal)


def test_it_improves_on_the_shipped_weights():
    model = trained(Settings(steps=0, flips=1), HEAD)
    alone = attrs.evolve(model, extras={k: v for k, v in model.extras.items() if k != "regression"})
    both, without = (gain_db(HEAD, applied(m)[0]) for m in (model, alone))
    assert both > without + 0.1


@pytest.mark.parametrize("shape", [(2, 90, 61), (1, 30, 7), (3, 3, 3)])
def test_tiles_share_no_voxel_but_at_their_edges_and_hold_measurements(shape):
    valid = np.ones(shape, bool)
    valid[1:] = False
    counts, places = np.zeros(shape), tiles([valid], [valid], np.random.default_rng(0))
    for _, index, window in places:
        counts[index][window][OVERLAP:-OVERLAP, OVERLAP:-OVERLAP] += 1
    assert {index for _, index, _ in places} == {0}
    assert counts.max() <= 1
