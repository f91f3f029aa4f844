"""The preset `published` follows the authors, and `paper` tells when its chain did nothing."""

import numpy as np
import pytest
import torch

from pydra_difusion import Runtime, Settings
from pydra_difusion.method import pipeline
from pydra_difusion.method.denoisers.paper.denoiser import Paper
from pydra_difusion.method.denoisers.paper.network import PaperNetwork
from pydra_difusion.method.model import Model, Protocol
from pydra_difusion.method.networks.sr3 import SR3UNet
from pydra_difusion.method.networks.unet import embed_level
from pydra_difusion.method.networks.weights import trained_network, weights_of
from pydra_difusion.method.training.device import Compute
from tests.helpers import TINY
from tests.method.scans import prepared

PUBLISHED = Settings(preset="published", depth=1).resolved()
CPU = torch.device("cpu")


def test_slices_without_tissue_are_drawn_as_often_as_the_others():
    scan, rng = prepared(), np.random.default_rng(0)
    scan.stack.tissue[1:] = False
    crops = Paper().training_crops([lambda: scan], PUBLISHED, Compute(CPU)).crops
    assert np.bincount([crops.draw(rng)[1] for _ in range(1000)], minlength=10).min() > 65


def test_it_starts_orthogonal_embeds_the_level_itself_and_computes_in_float32():
    network = PaperNetwork.untrained(PUBLISHED, Compute(CPU, mixed=True))
    layer = network.body.middle[0].first[2]
    rows = layer.weight.detach().flatten(1)
    np.testing.assert_allclose(rows @ rows.T, np.eye(len(rows)), atol=1e-4)
    assert not layer.bias.any()
    embedded = network.body.encode(torch.tensor([0.9]))[0]
    assert embedded[[0, 16]].tolist() == pytest.approx([np.sin(0.9), np.cos(0.9)])
    assert not network.compute.mixed


@torch.no_grad()
def test_a_model_that_embedded_another_quantity_gives_what_it_gave():
    body = SR3UNet(32, 1, embed_level)
    weights = {f"body.{name}": values for name, values in weights_of(body).items()}
    model = Model(PUBLISHED, Protocol(2, None, None), [0, 1], weights)
    network = trained_network(
        lambda: PaperNetwork.for_model(model, PUBLISHED, Compute(CPU)), model, CPU
    )
    x, level = torch.linspace(-1, 1, 1024).reshape(1, 1, 32, 32), torch.tensor([0.99])
    np.testing.assert_allclose(network(x, level), body(x, level), atol=1e-4)


@pytest.mark.parametrize(("csnr", "told"), [(0.001, True), (5, False)])
def test_a_chain_that_ends_at_its_first_step_is_noted(csnr, told):
    settings, scan = Settings(method="paper", csnr=csnr, t_r=1, p=299, **TINY), prepared()
    model = pipeline.train_model([lambda: scan], settings, Runtime())
    notes = pipeline.apply_model(scan, model, settings, Runtime()).warnings
    assert any("stopped at the first step" in note for note in notes) == told
