"""The making of the starting weights, in small."""

import numpy as np
import pytest
import torch

from pretraining import __main__ as recipe
from pretraining.scans import simulate
from pydra_difusion import Settings
from pydra_difusion.method.denoisers.twin import start


@pytest.mark.parametrize("seed", range(4))
def test_a_simulation_is_in_units_of_its_noise(seed):
    scan = simulate(np.random.default_rng(seed))
    noise = (scan.noisy - scan.clean)[scan.inside][:, scan.variance > 0]
    assert float(noise.std()) == pytest.approx(1, abs=0.1)
    assert abs(float(noise.mean())) < 0.05


def test_the_recipe_makes_weights_like_the_shipped_ones(tmp_path, monkeypatch):
    shipped = start.load_start(Settings())
    monkeypatch.setattr(recipe, "_POOL", 4)
    monkeypatch.setattr(torch, "set_flush_denormal", bool)  # it would outlast this test
    monkeypatch.setattr(start, "SHIPPED", tmp_path / "start.safetensors")
    recipe.main(3, start.SHIPPED)
    made = start.load_start(Settings())
    for kind, last_layer in {"unet": "tail", "flat": "answer"}.items():
        assert {k: v.shape for k, v in made.networks[kind].items()} == {
            k: v.shape for k, v in shipped.networks[kind].items()
        }
        assert made.networks[kind][f"body.{last_layer}.weight"].any()
