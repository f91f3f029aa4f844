"""What is put back after the network, against an estimate that is exact but for what it lost."""

from types import SimpleNamespace

import numpy as np
import pytest

from pydra_difusion.method.noise.model import WHITE
from pydra_difusion.method.trust.outliers import exclude_outliers

SHAPE = (20, 64, 64)
EVERYWHERE = np.ones((1, *SHAPE[1:]), bool)
SCAN = SimpleNamespace(
    stack=SimpleNamespace(valid=EVERYWHERE, tissue=EVERYWHERE),
    noise=SimpleNamespace(autocorrelation=WHITE, magnitude_std=1.0 * EVERYWHERE),
)
NOISE = np.random.default_rng(0).standard_normal(SHAPE, np.float32)
OF_ONE_VOLUME = {
    "a spike": (np.s_[3, 30, 30], 12),
    "a dim slice": (np.s_[7], -0.5),
    "a local dropout": (np.s_[7, 20:40, 20:40], -3),
}


def planted(where, size):
    change = np.zeros(SHAPE, np.float32)
    change[where] = size
    return change


def restored(lost):
    return lost + NOISE - exclude_outliers(SCAN, 0, lost + NOISE)


def test_of_pure_noise_next_to_nothing_comes_back():
    assert np.mean(restored(0) ** 2) < 0.01


@pytest.mark.parametrize("kind", OF_ONE_VOLUME)
def test_what_noise_cannot_explain_comes_back(kind):
    where, size = OF_ONE_VOLUME[kind]
    lost = planted(where, size)
    assert restored(lost)[where].mean() == pytest.approx(size, rel=0.15)
