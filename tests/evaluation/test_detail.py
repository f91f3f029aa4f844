"""Planted lesions and added noise tell what is known of simple filters."""

import numpy as np
import pytest
from scipy import ndimage, stats

from pydra_difusion.evaluation import noise_probe
from pydra_difusion.evaluation.control import blur, matching_width
from pydra_difusion.evaluation.detail import detail_kept, detection
from pydra_difusion.evaluation.metrics import net_gain
from pydra_difusion.evaluation.planting import CROSSING, make_lesions, planted
from pydra_difusion.method.noise.model import WHITE, Noise
from pydra_difusion.method.prepare.prepared import PreparedScan
from pydra_difusion.scan.series import scan_from_arrays
from pydra_difusion.support.errors import UnavailableError
from tests.evaluation.cases import ACQUISITION, SCAN, fibre

SIZE, WEIGHTED = ACQUISITION.voxel_size, SCAN.gradients.weighted
BLOCK = np.tile(fibre(np.array([0.6, 0, 0.8])), (4, 4, 12, 1)).astype("f4")
ALL = np.ones(BLOCK.shape[:3], bool)


@pytest.fixture(scope="module")
def lesions():
    return make_lesions(BLOCK, ACQUISITION, ALL)


def noise_like(data, sigma, slice_correlation=0):
    scan = scan_from_arrays(data.copy(), SCAN.gradients.bvals, SCAN.gradients.bvecs, None, 2, 50)
    level = np.full(data.shape[2::-1], sigma, "f4")
    noise = Noise(level, level, WHITE, np.ones(data.shape[3], "f4"), slice_correlation)
    return np.subtract(*noise_probe.noisier_pair(data, PreparedScan.of(scan, noise)))


def test_each_lesion_changes_the_tensor_as_it_says(lesions):
    before, after = (
        ACQUISITION.fit_tensor(series[*lesions.places.T])
        for series in (BLOCK, planted(BLOCK, lesions.as_series(BLOCK.shape)))
    )
    crossing = lesions.kind == CROSSING
    assert abs(after.fa - before.fa)[crossing].max() < 0.01 < lesions.change[crossing].std()
    before, after, kinds = before[~crossing], after[~crossing], lesions.kind[~crossing]
    diffusivity, anisotropy, direction = (kinds == kind for kind in range(3))
    assert after.md / before.md == pytest.approx(1 + 0.12 * diffusivity, abs=1e-4)
    spread = after.evals.std(1) / before.evals.std(1)
    assert spread == pytest.approx(1 + 0.12 * diffusivity - 0.25 * anisotropy, abs=1e-4)
    cosines = abs((after.evecs[..., 0] * before.evecs[..., 0]).sum(1))
    assert cosines == pytest.approx(np.cos(np.radians(12 * direction)), abs=1e-4)
    grown = ndimage.maximum_filter(lesions.as_series(BLOCK.shape).any(3), 2)
    assert ndimage.label(grown)[1] == lesions.lesion.max() + 1  # so two voxels lie between them
    with pytest.raises(UnavailableError, match="no white matter"):
        make_lesions(np.tile(fibre(np.eye(3)[0], 3e-3, 3e-3), (4, 4, 12, 1)), ACQUISITION, ALL)


def test_a_mean_over_three_voxels_keeps_a_third_of_one_and_a_third_of_the_noise(lesions):
    def mean(series):
        return ndimage.uniform_filter1d(series, 3, 1, mode="constant")

    found = detail_kept(
        mean(lesions.as_series(BLOCK.shape))[*lesions.places.T], lesions, ACQUISITION
    )
    kept = [found[f"side_{side}"]["kept"] for side in (1, 2, 3)]
    assert kept == pytest.approx([1 / 3, 2 / 3, 7 / 9], abs=1e-3)
    assert found["resolution_mm"] == pytest.approx(
        np.cbrt(3 * ACQUISITION.voxel_size.prod()), abs=0.02
    )
    given, white = noise_like(SCAN.noisy, SCAN.sigma), SCAN.tissues["white matter"]
    passed, added, residual = (
        series[white][:, WEIGHTED] for series in (mean(given), given, SCAN.noisy - SCAN.clean)
    )
    left = noise_probe.left(passed, added, white)
    assert left["variance"] == pytest.approx(1 / 3, abs=0.01)
    assert left["correlation"] == pytest.approx({"i": 0, "j": 2 / 3, "k": 0}, abs=0.02)
    removed = noise_probe.removed(residual, added, white)
    assert removed["variance"] == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("left", [0.05, 0.3, 0.9])
def test_the_control_leaves_the_noise_that_is_asked_for_and_never_gains(lesions, left):
    given = noise_like(SCAN.noisy, SCAN.sigma, 0.3)
    added = given[SCAN.brain]
    assert noise_probe.neighbour_correlations(added, SCAN.brain)["k"] == pytest.approx(
        0.3, abs=0.02
    )
    width = matching_width(given, left, SCAN.brain, SIZE)
    assert noise_probe.share_left(blur(given, width, SIZE)[SCAN.brain], added) == pytest.approx(
        left, rel=0.1
    )
    answer = blur(lesions.as_series(BLOCK.shape), width, SIZE, 2)[*lesions.places.T]
    assert net_gain(detail_kept(answer, lesions, ACQUISITION)["side_1"]["kept"], left) < 0.05


def test_lesions_are_found_as_often_as_their_contrast_to_noise_allows(lesions):
    result, rng = BLOCK[*lesions.places.T], np.random.default_rng(0)
    noise = rng.normal(0, 60, result.shape)
    found, faded, erased = (
        detection(
            result, kept * lesions.change, left * 2 * noise_probe.STEP * noise, lesions, ACQUISITION
        )
        for kept, left in ((1, 1), (0.5, 0.5), (0, 1))
    )
    clean, spread = ACQUISITION.fit_tensor(result).md[0], ACQUISITION.fit_tensor(result + noise).md
    expected = stats.norm.sf(stats.norm.isf(0.05) - 0.12 * clean / spread.std())
    assert found["md"]["side_1"] == pytest.approx(expected, abs=0.07)
    assert found["fa"]["side_1"] < found["fa"]["side_2"]
    assert faded["md"]["side_1"] == pytest.approx(found["md"]["side_1"], abs=0.03)
    assert erased["fa"]["side_1"] == pytest.approx(0.05, abs=0.005)
