"""What is given back of a residual, on an estimate whose patterns are known."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import ndimage

from pydra_difusion.evaluation.phantom import spiral_directions
from pydra_difusion.method.trust.patterns import find_patterns
from pydra_difusion.method.trust.removal import Removal, smooth_across
from pydra_difusion.scan.gradients import Gradients

BVECS = np.vstack([np.zeros(3), spiral_directions(30)])
TABLE = Gradients(np.r_[0, np.full(30, 1000.0)], BVECS, 50)
SIGNAL = np.r_[20, np.full(30, 10)].astype("f4")
SHAPE = (7, 15, 15)


def patterns_of(samples, table=TABLE):
    stack = SimpleNamespace(
        groups=[np.arange(1), np.arange(1, 31)],
        volumes=np.arange(31),
        scan=SimpleNamespace(gradients=table),
    )
    return find_patterns(stack, samples, 0.01)


PATTERNS = patterns_of(np.tile(SIGNAL[:, None], 50))
FIBRES = SIGNAL + 30 * PATTERNS.tensor[0]


def given_back(residual, estimate=FIBRES, detail=0.7, **amounts):
    """Both as (slice, volume, row, column)."""
    out = np.broadcast_to(estimate[:, None, None], (31, *SHAPE[1:]))
    removal = Removal.of(PATTERNS, FIBRES[:, None], detail, 1).giving_back(**amounts)
    in_plane = (removal.residual(n, out + each, out) for n, each in enumerate(residual))
    return residual - np.stack(list(map(removal.noise_in, smooth_across(in_plane, SHAPE[0]))))


def share_given_back(pattern, where, **options):
    image = np.zeros(SHAPE, "f4")
    image[where] = 1
    residual = image[:, None] * pattern[:, None, None] + 1e-6
    return given_back(residual, **options)[3, :, 7, 7] @ pattern / (pattern @ pattern)


def test_the_patterns_are_orthonormal_and_hold_the_harmonics_of_their_order():
    assert [len(rows) for rows in PATTERNS] == [2, 0, 5, 9]
    basis = np.vstack(PATTERNS)
    assert basis @ basis.T == pytest.approx(np.eye(16), abs=1e-5)
    for power, rows in ((2, basis[:7]), (4, basis)):
        signal = (BVECS @ [0.6, 0, 0.8]) ** power
        assert rows.T @ rows @ signal == pytest.approx(signal, abs=2e-3)  # directions are rounded


def test_without_directions_the_strongest_contrast_stands_for_the_tensor():
    contrast = PATTERNS.tensor.T @ np.random.default_rng(0).normal(size=(5, 500))
    found = patterns_of(SIGNAL[:, None] + contrast, None)
    assert np.linalg.svd(found.tensor @ PATTERNS.tensor.T)[1] == pytest.approx(1, abs=1e-3)
    assert len(found.crossing) == 0


def test_a_crossing_comes_back_where_neighbours_share_it_and_there_are_fibres():
    crossing, wide = PATTERNS.crossing[0], np.s_[2:5, 6:9, 6:9]
    assert share_given_back(crossing, wide) > 1  # in its middle, so that all of it keeps about 0.9
    assert share_given_back(crossing, np.s_[3, 7, 7]) < 0.15
    assert share_given_back(crossing, wide, estimate=SIGNAL) < 0.01
    assert share_given_back(crossing, wide, detail=0) == pytest.approx(0, abs=1e-3)


@pytest.mark.parametrize(("kind", "row"), [("anisotropy", 0), ("direction", 1)])
def test_each_amount_gives_back_its_own_kind_of_a_voxel(kind, row):
    shares = [
        share_given_back(each, np.s_[3, 7, 7], **{kind: 0.55}) for each in PATTERNS.tensor[:2]
    ]
    assert shares == pytest.approx(0.5 * np.eye(2)[row], abs=0.01)


def test_little_of_pure_noise_comes_back():
    noise = np.random.default_rng(0).standard_normal((SHAPE[0], 31, *SHAPE[1:]), "f4")
    assert np.mean(given_back(noise) ** 2) < 0.06


def test_smoothing_slice_by_slice_is_a_gaussian_in_three_dimensions():
    removal = Removal.of(PATTERNS, FIBRES[:, None], 0.7, 1)
    y = np.random.default_rng(0).standard_normal((9, 31, 15, 15), "f4")
    in_plane = (removal.residual(n, each, 0 * each) for n, each in enumerate(y))
    middle = list(smooth_across(in_plane, 9))[4]
    expected = ndimage.gaussian_filter(np.tensordot(PATTERNS.decay[0], y, (0, 1)), 1)
    assert middle.smoothed[0, 4:-4, 4:-4] == pytest.approx(expected[4, 4:-4, 4:-4], abs=0.01)


def test_contrast_beyond_order_4_that_neighbours_share_is_a_pattern_too():
    rng = np.random.default_rng(0)
    known = np.vstack(PATTERNS)
    extra = rng.normal(size=31) @ (np.eye(31) - known.T @ known)
    found = patterns_of(SIGNAL[:, None] + extra[:, None] * rng.choice([-1, 1], 500))
    assert np.linalg.norm(found.crossing @ extra) == pytest.approx(np.linalg.norm(extra), rel=0.02)


def test_at_full_strength_what_the_network_takes_from_a_faint_tensor_is_restored():
    faint, nothing = SIGNAL + 3 * PATTERNS.tensor[0], np.full((7, 31, 15, 15), 1e-6, "f4")
    restored = given_back(nothing, faint, detail=0)[3, :, 7, 7] @ PATTERNS.tensor[0]
    assert 0.1 < restored < 0.3
