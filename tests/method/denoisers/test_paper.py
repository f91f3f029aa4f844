import warnings

import numpy as np
import pytest

from pydra_difusion import DifusionWarning, Runtime, Settings, denoise
from pydra_difusion.evaluation.kspace import kspace_repeats
from pydra_difusion.method import pipeline
from pydra_difusion.method.denoisers.paper.network import PaperNetwork
from pydra_difusion.method.networks.weights import new_network
from tests.helpers import TINY, phantom
from tests.method.scans import CPU, HEAD, denoise_scan, prepared


def test_paper_gains_4_db_on_repeats():
    clean = phantom(6, (48, 56, 6)).clean[..., 1]
    noisy = kspace_repeats(clean, 0.08, 16, coils=1)
    with warnings.catch_warnings(action="ignore"):
        out = denoise(noisy, method="paper", preset="fast")
    before, after = (np.mean((x - clean[..., None])[clean > 300] ** 2) for x in (noisy, out))
    assert 10 * np.log10(before / after) >= 4


def test_paper_passes_b0s_through_and_is_caught_losing_directions():
    with pytest.warns(DifusionWarning, match="Do not trust.*directional contrast"):
        out = denoise(HEAD.noisy, HEAD.gradients.bvals, method="paper", **TINY)
    assert (out[..., 0] == HEAD.noisy[..., 0]).all()


def test_paper_stops_by_csnr_and_every_ablation_changes_the_result():
    base = TINY | {"method": "paper", "t_r": 3, "p": 100, "csnr": 1}

    def run(**changes):
        scan, outcome = denoise_scan(prepared().stack.scan, Settings(**base | changes))
        return scan.result(False), outcome.stopping_steps.ravel()

    whole, steps = run()
    assert set(steps) == {1}
    assert set(run(csnr=0)[1]) == {300}
    assert (run(csnr=0, adaptive_stop=False)[0] == whole).all()
    for ablation in (
        {"fusion": False},
        {"xi": "gaussian"},
        {"t_c": 1000},
        {"t_r": 1},
        {"p": 50},
        {"eta": 1},
    ):
        assert abs(run(**ablation)[0] - whole).max() > 0.1, ablation


def test_published_network_builds_takes_a_step_and_samples():
    settings = Settings(preset="published", steps=1, batch=2, t_r=1, p=299, csnr=1)
    recipe = Settings(preset="published").resolved()
    assert (recipe.method, recipe.steps, recipe.batch, recipe.learning_rate) == (
        "paper",
        100_000,
        32,
        1e-4,
    )
    scan = prepared(phantom(6, (20, 18, 4)))
    model = pipeline.train_model([lambda: scan], settings, Runtime())
    assert round(sum(w.size for w in model.weights.values()) / 1e6, 1) == 24.5
    start = new_network(lambda: PaperNetwork(model.settings, CPU), 0, "cpu").state_dict()
    assert not np.array_equal(start["body.tail.2.weight"], model.weights["body.tail.2.weight"])
    _, volumes, values, stops = next(pipeline.sample_shard(scan, model, settings, Runtime(), 1, 4))
    assert values.shape == (6, *scan.stack.shape[1:])
    assert np.std(values - scan.stack.data[volumes, 1]) > 0.1 * phantom().sigma
    assert set(stops) == {1}
