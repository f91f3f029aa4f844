"""A repeat tells what the truth would."""

import numpy as np
import pytest

from pydra_difusion.evaluation.acquisition import Acquisition
from pydra_difusion.evaluation.phantom import SHAPE
from pydra_difusion.evaluation.repeat import error_removed, reproducibility, require_same_head
from pydra_difusion.evaluation.scanner import from_coils
from pydra_difusion.support.errors import InputError, UnavailableError
from tests.evaluation.cases import ACQUISITION, SCAN, averaged
from tests.helpers import phantom


def test_the_error_removed_is_that_against_the_truth_whatever_the_repeats_gain():
    truth = SCAN.clean[SCAN.brain]
    raw, repeat = truth + np.random.default_rng(0).normal(0, SCAN.sigma, (2, *truth.shape))
    found = error_removed((raw + truth) / 2, raw, 3 * repeat, ACQUISITION)
    assert found == pytest.approx({"removed_db": 6.02, "contrast_kept": 1}, rel=0.02)
    flat = averaged(raw[None, None])[0, 0]
    assert error_removed(flat, raw, repeat, ACQUISITION)["contrast_kept"] == pytest.approx(
        0, abs=1e-4
    )
    with pytest.raises(UnavailableError, match="too small to tell"):
        error_removed(repeat, raw, repeat, ACQUISITION)


def test_cov_and_icc_follow_the_variances_and_a_bias_lowers_agreement():
    rng = np.random.default_rng(0)
    first, second = rng.normal(10, 2, 50_000) + rng.normal(0, 1, (2, 50_000))
    assert reproducibility(first, second) == pytest.approx({"cov": 0.1, "icc": 4 / 5}, rel=0.01)
    assert reproducibility(first, second + 2)["icc"] == pytest.approx(4 / 7, rel=0.02)


def test_a_head_of_the_same_size_with_other_gyri_is_no_repeat():
    head, other = (phantom(2, SHAPE, seed) for seed in (0, 1))
    acquisition = Acquisition(head.affine, head.gradients)
    require_same_head("again", head.noisy, from_coils(head, 1).noisy, acquisition)
    with pytest.raises(InputError, match="other: does not show the scan's anatomy"):
        require_same_head("other", head.noisy, other.noisy, acquisition)
