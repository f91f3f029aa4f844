"""What is put back after the network, against an estimate that is exact but for what it lost."""

import numpy as np
import pytest
import torch

from pydra_difusion.method.contrast import contrast_projector, stein_correction
from pydra_difusion.method.denoisers.twin.restore import restore

SHAPE = (1, 20, 64, 64)
WHITE = np.pad([[1.0]], 3)


def restored(lost):
    """`restore` of a flat estimate, where the scan is that, noise of variance 1 and `lost`."""
    y = 30 + lost + torch.from_numpy(np.random.default_rng(0).standard_normal(SHAPE, np.float32))
    everywhere = torch.ones(1, 1, *SHAPE[2:])
    return restore(y, torch.full(SHAPE, 30.0), everywhere, everywhere, WHITE) - 30


def test_of_pure_noise_next_to_nothing_comes_back():
    assert restored(0).square().mean() < 0.01


@pytest.mark.parametrize(
    ("where", "size"),
    [
        (np.s_[0, 3, 30, 30], 12),
        (np.s_[0, :, 30:32, 30:32], 4),
        (np.s_[0, 7], -0.5),
        (np.s_[0, 7, 20:40, 20:40], -3),
    ],
    ids=["a spike", "a lesion", "a dim slice", "a local dropout"],
)
def test_what_noise_cannot_explain_comes_back(where, size):
    lost = torch.zeros(SHAPE)
    lost[where] = size
    assert restored(lost)[where].mean() == pytest.approx(size, rel=0.15)


@pytest.mark.parametrize(("shrunk", "gain"), [(1, 1), (0.9, 1 + 0.6 * (1 / 0.9 - 1)), (0.5, 1.1)])
def test_stein_undoes_most_of_a_known_shrinkage_up_to_a_bound(shrunk, gain):
    rng, projector = np.random.default_rng(0), contrast_projector([np.arange(1, 11)], 11)
    pattern = projector @ rng.normal(size=11)
    y = np.outer(rng.normal(0, 2, 50_000), pattern) + rng.normal(size=(50_000, 11))
    n = rng.normal(size=y.shape)
    found, on_pattern = stein_correction(y, shrunk * y, n, shrunk * n, projector)
    assert found == pytest.approx(gain, abs=0.003)
    assert np.trace(on_pattern) == pytest.approx(1)
    assert on_pattern @ pattern == pytest.approx(pattern, abs=0.02)
