"""What is put back after the network, against an estimate that is exact but for what it lost."""

from types import SimpleNamespace

import numpy as np
import pytest
from pydra_difusion.method.trust.rare_signal import keep_outliers, restore_rare_signal

from pydra_difusion.method.noise.model import WHITE

SHAPE = (20, 64, 64)
EVERYWHERE = np.ones((1, *SHAPE[1:]), bool)
SCAN = SimpleNamespace(
    stack=SimpleNamespace(valid=EVERYWHERE, tissue=EVERYWHERE),
    noise=SimpleNamespace(autocorrelation=WHITE),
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


def restored(lost, kept=0):
    out = np.full(SHAPE, 30, np.float32) + kept
    return restore_rare_signal(SCAN, 0, out + lost + NOISE, out) - 30


def test_of_pure_noise_next_to_nothing_comes_back():
    assert np.mean(restored(0) ** 2) < 0.01


@pytest.mark.parametrize("kind", OF_ONE_VOLUME)
def test_what_noise_cannot_explain_comes_back(kind):
    where, size = OF_ONE_VOLUME[kind]
    lost = planted(where, size)
    assert restored(lost)[where].mean() == pytest.approx(size, rel=0.15)
    keep_outliers(SCAN, 0, residual := NOISE + lost)
    left = NOISE + lost - residual
    assert left[where].mean() == pytest.approx(size, rel=0.15)


def test_a_loud_lesion_that_was_dimmed_gets_its_full_depth():
    lesion = planted(np.s_[:, 30, 30], 8)
    assert restored(0.1 * lesion, 0.9 * lesion)[:, 30, 30].mean() == pytest.approx(8, abs=0.35)


def test_a_faint_loss_of_all_volumes_alike_comes_back():
    where = np.s_[:, 20:30, 20:30]
    assert restored(planted(where, 0.3))[where].mean() == pytest.approx(0.3, rel=0.25)
