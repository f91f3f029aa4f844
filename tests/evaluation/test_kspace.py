"""The paper's simulation of noise."""

import numpy as np
import pytest

from pydra_difusion.evaluation.kspace import kspace_repeats
from tests.helpers import phantom

pytestmark = pytest.mark.filterwarnings("ignore")


def test_kspace_repeats_have_the_noise_asked_for():
    clean = phantom().clean[..., 0]
    np.testing.assert_allclose(kspace_repeats(clean, 0, 2)[..., 1], clean, atol=0.01)
    noisy, sigma = kspace_repeats(clean, 0.01, 20, coils=4), 0.01 * clean.max()
    assert noisy[clean > 900].std(1, ddof=1).mean() == pytest.approx(sigma, rel=0.05)
    assert np.mean(noisy[clean < 1] ** 2) == pytest.approx(8 * sigma**2, rel=0.05)
