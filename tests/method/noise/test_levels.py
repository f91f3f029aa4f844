import numpy as np
import pytest

from pydra_difusion.evaluation.phantom import make_phantom
from pydra_difusion.method.noise.model import magnitude_mean
from tests.helpers import phantom
from tests.method.scans import SHAPE, magnitude, measured, volume_sigma

SCAN = phantom(12, SHAPE, b0s=2)


def test_volumes_of_one_level_are_given_exactly_one():
    assert (measured(SCAN).noise.levels == 1).all()


@pytest.mark.parametrize("gain", [0.2, 2, 8])
@pytest.mark.parametrize(("directions", "air"), [(3, True), (12, True), (12, False), (70, True)])
def test_joined_runs_each_get_their_own_sigma(directions, air, gain):
    scan = phantom(directions, SHAPE)
    scale = np.where(np.arange(directions + 1) > directions / 2, gain, 1)
    data = scan.noisy * scale * (scan.brain[..., None] | air)
    assert volume_sigma(measured(scan, data)) == pytest.approx(scan.sigma * scale, rel=0.15)


def test_the_floor_of_joined_runs_is_removed_as_that_of_one():
    scan = make_phantom({3500: 16}, 2, 12, SHAPE)
    scale = np.where(np.arange(18) >= 9, 2, 1)
    prepared = measured(scan, scan.noisy * scale)
    data = prepared.stack.scan.data
    data[:] = scale * scan.sigma * magnitude_mean(scan.clean / scan.sigma)
    for index in range(prepared.stack.shape[0]):
        prepared.remove_floor(np.arange(18), index)
    assert (data / scale)[scan.brain].mean(0) == pytest.approx(
        scan.clean[scan.brain].mean(0), rel=0.06
    )


def test_one_volume_full_of_artefacts_is_not_taken_to_be_noisier():
    data = SCAN.noisy.copy()
    data[..., 5] = magnitude(SCAN.clean[..., 5], 4 * SCAN.sigma)
    assert volume_sigma(measured(SCAN, data)).max() < 1.1 * SCAN.sigma
