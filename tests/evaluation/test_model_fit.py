"""Cross-validated R² on cases whose answer is known."""

import numpy as np
import pytest

from pydra_difusion.evaluation.model_fit import make_folds, model_fit, r_squared, scored_voxels
from tests.evaluation.cases import ACQUISITION, SCAN, SETTINGS, averaged, everywhere, fibre

pytestmark = pytest.mark.filterwarnings("ignore")


def test_r_squared():
    measured = np.tile([1.0, 2, 3], (4, 1))
    predicted = np.array([[5.0, 7, 9], [1, 3, 2], [3, 2, 1], [2, 2, 2]])
    assert r_squared(predicted, measured) == pytest.approx([1, 0.25, 0, 0])


def test_folds_share_out_a_count_they_do_not_divide():
    folds = make_folds(ACQUISITION, SETTINGS)
    assert sorted(map(len, folds)) == [8, 8, 9]
    assert sorted(np.concatenate(folds)) == list(range(1, 26))


def fitted(raw, process, regions):
    def at_voxels(data):
        return {name: data[where] for name, where in scored_voxels(regions, SETTINGS).items()}

    blind = [
        at_voxels(process(np.delete(raw, fold, 3))) for fold in make_folds(ACQUISITION, SETTINGS)
    ]
    return model_fit(
        at_voxels(raw), at_voxels(process(raw)), blind, ACQUISITION, regions, SETTINGS
    )["white_matter"]


def test_a_pure_tensor_is_predicted_exactly():
    found = fitted(fibre((0.6, 0, 0.8)), lambda data: data, everywhere())
    assert (found["dti"]["held_out"]["r2"], found["dti"]["held_out"]["rmse"]) == pytest.approx(
        (1, 0), abs=1e-3
    )
    assert (
        found["csd"]["held_out"]["r2"] > 0.95
    )  # harmonics of order 4 do not hold a tensor exactly
    assert found["csd"]["held_out"]["rmse"] < 40


def shuffled(data):
    return data[..., np.r_[0, 1 + np.random.default_rng(0).permutation(data.shape[3] - 1)]]


@pytest.mark.parametrize("cheat", [shuffled, averaged])
def test_losing_directions_scores_clearly_worse_than_raw(regions, cheat):
    raw, spoilt = (fitted(SCAN.noisy, process, regions) for process in (lambda data: data, cheat))
    for model in ("dti", "csd"):
        assert spoilt[model]["held_out"]["r2"] < raw[model]["held_out"]["r2"] - 0.4
