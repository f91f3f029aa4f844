from types import SimpleNamespace

import numpy as np
import pytest

from pydra_difusion.method.trust.probe import NOISE_STEP, Probe, anisotropic_mask, in_mask
from pydra_difusion.method.trust.removal import SignalSpace, contrast_gain
from pydra_difusion.scan.gradients import contrast_of

STACK = SimpleNamespace(shells=[np.arange(1, 11)], volumes=np.arange(11))


@pytest.mark.parametrize(("shrunk", "gain"), [(1, 1), (0.9, 1 + 0.55 * (1 / 0.9 - 1)), (0.5, 1.1)])
def test_a_good_half_of_a_known_shrinkage_is_undone_up_to_a_bound(shrunk, gain):
    rng, tissue = np.random.default_rng(0), np.ones((4, 200, 200), bool)
    pattern = contrast_of(rng.normal(size=11), STACK.shells)
    y = pattern[:, None, None] * rng.normal(0, 2, (4, 1, 200, 200))
    y += rng.normal(size=y.shape)
    noise = rng.normal(size=(11, tissue.size))
    noisier = shrunk * (in_mask(y, tissue) + NOISE_STEP * noise)
    anisotropic = anisotropic_mask(y, tissue, STACK.shells)
    probe = Probe(None, tissue, anisotropic, y, shrunk * y, noise, noisier)
    found, (only,) = contrast_gain(probe, STACK)
    assert found == pytest.approx(gain, abs=0.003)
    assert abs(only @ pattern) == pytest.approx(np.linalg.norm(pattern), rel=0.001)


def test_what_is_given_back_is_the_means_and_the_contrast_of_fibres_alone():
    rng = np.random.default_rng(0)
    stack = SimpleNamespace(shells=STACK.shells, groups=[np.arange(1), np.arange(1, 11)])
    pattern, other = np.linalg.qr(contrast_of(rng.normal(size=(11, 2)), stack.shells))[0].T
    fibres = np.arange(100) < 30
    out = (10 + 5 * np.outer(pattern, fibres)).astype(np.float32)
    space = SignalSpace.of(stack, out)

    def share_given_back(change):
        residual = np.outer(change, np.ones(100))
        space.give_back(residual, out, 1)
        return 1 - change @ residual / (change @ change)

    assert share_given_back(np.ones(11)) == pytest.approx(1, abs=0.001)
    assert share_given_back(pattern) == pytest.approx(np.where(fibres, 0.9, 0), abs=0.03)
    assert share_given_back(other).max() < 0.03
