"""An arm that removed the noise floor is not blamed for that by a magnitude repeat."""

import numpy as np
import pytest

from pydra_difusion.evaluation.floor import Floor
from pydra_difusion.method.noise.model import magnitude_mean, remove_floor
from tests.method.scans import magnitude

SIGNAL = np.random.default_rng(1).uniform(10, 40, (2000, 3))
NOISE = {"volume_sigma": [10, 10, 10], "median_sigma": 10, "coils": 1, "has_floor": True}


@pytest.mark.parametrize("removed", [True, False])
def test_any_arm_is_held_against_the_raw_scan_with_the_floor(removed):
    floor, mean = Floor.of(np.full(2000, 10), {"noise": NOISE}, 3), magnitude_mean(SIGNAL / 10) * 10
    arm = remove_floor(mean / 10) * 10 if removed else mean
    assert floor.as_in(magnitude(SIGNAL, 10), arm) == pytest.approx(mean, abs=0.02)


def test_a_scan_with_no_floor_gets_none():
    floor = Floor.of(np.full(2000, 10), {"noise": NOISE | {"has_floor": False}}, 3)
    assert (floor.as_in(SIGNAL + 5, SIGNAL) == SIGNAL).all()
