"""Motion is undone, with the gradients, and without blurring the noise."""

import attrs
import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.transform import Rotation

from benchmarks.running import RETEST, read_scan
from pydra_difusion import InputError
from pydra_difusion.evaluation.alignment import Alignment, load_alignment
from pydra_difusion.evaluation.repeat import registered, require_same_head
from pydra_difusion.evaluation.scanner import from_coils
from pydra_difusion.method.prepare.resampling import align
from pydra_difusion.method.registration import moved, register
from pydra_difusion.scan.gradients import fsl_to_world
from tests.evaluation.cases import ACQUISITION, SCAN, fibre
from tests.helpers import needs_scans

SIZE, SHAPE = ACQUISITION.voxel_size, SCAN.brain.shape
STILL = Alignment.of(SCAN.noisy, None, SIZE, 2)
PLACES = np.argwhere(SCAN.brain).T


def rigid(degrees, voxels):
    transform, turn = np.eye(4), Rotation.from_rotvec(degrees, degrees=True).as_matrix()
    transform[:3] = np.c_[turn * SIZE / SIZE[:, None], voxels]
    return transform


def seen_at(transform, volume):
    """`volume`, with its anatomy where `transform` takes it."""
    places = moved(np.linalg.inv(transform), np.indices(SHAPE).reshape(3, -1), SHAPE)
    return ndimage.map_coordinates(volume, places, mode="nearest").reshape(SHAPE)


def distance(one, other):
    return np.linalg.norm(moved(one, PLACES, SHAPE) - moved(other, PLACES, SHAPE), axis=0).mean()


@pytest.mark.parametrize("slice_axis", [0, 2])
def test_a_large_turn_is_undone_and_the_noise_keeps_its_size(slice_axis, tmp_path):
    smooth, transform = (
        ndimage.gaussian_filter(SCAN.clean[..., 3], 1),
        rigid([6, -8, 10], [1, 2, 0]),
    )
    noise = np.random.default_rng(0).standard_normal(SHAPE, "f4")
    moves = attrs.evolve(STILL, transforms=np.stack([transform] * 2), slice_axis=slice_axis)
    moves = load_alignment(moves.save(tmp_path / "alignment"))
    aligned = moves.apply(np.stack([seen_at(transform, smooth), noise], 3), 2)
    where = SCAN.brain & moves.covered()
    assert 0.9 < where.sum() / SCAN.brain.sum() <= 1
    assert abs(aligned[..., 0] - smooth)[where].mean() < 0.005 * smooth[where].mean()
    assert aligned[where, 1].std() == pytest.approx(1, abs=0.03)
    assert moves.summary()["rotation"] == pytest.approx(np.sqrt(200), abs=0.01)


@pytest.mark.parametrize("slice_axis", [0, 1, 2])
def test_the_methods_motion_means_the_same_here(slice_axis):
    motion = np.random.default_rng(0).normal(0, [1, 0.004, 0.004, 0.004], (1, 3, 4))
    data = ndimage.gaussian_filter(SCAN.noisy[..., :1], (1, 1, 1, 0))
    ours = np.moveaxis(Alignment.of(data, motion, SIZE, slice_axis).apply(data), slice_axis, 2).T
    theirs = align(np.moveaxis(data, slice_axis, 2).T[0], motion[0])
    assert abs(ours[0] - theirs).mean() < 0.005 * data.mean()


def test_a_turned_head_keeps_its_fibres_direction():
    direction, transform = np.array([0.6, 0, 0.8]), rigid([0, 0, 20], [0, 0, 0])
    signal = fibre(Rotation.from_rotvec([0, 0, 20], degrees=True).apply(direction))[0, 0]
    table = STILL.followed_by(transform).rotate(SCAN.gradients, SCAN.affine)
    fit = attrs.evolve(ACQUISITION, gradients=table).fit_tensor(signal)
    assert fsl_to_world(SCAN.affine)[0, 0] == -1  # so the file's x is not the image's
    assert abs(fit.evecs[0, :, 0] @ direction) == pytest.approx(1, abs=1e-4)


def test_a_shell_is_brought_to_the_b0():
    transform, data = rigid([2, 0, -2], [0.8, -0.6, 0.5]), SCAN.noisy[..., :9].copy()
    data[..., 1:] = np.stack([seen_at(transform, v) for v in np.moveaxis(data[..., 1:], 3, 0)], 3)
    motion, table = np.zeros((9, 3, 4)), SCAN.gradients.select(np.arange(9))
    motion[8, 0, 0] = 0.001
    moves = Alignment.of(data, motion, SIZE, 2).with_shells_joined(data, table, 1)
    assert (moves.transforms[0] == np.eye(4)).all()
    assert distance(moves.transforms[1], transform) < 0.15


@needs_scans
def test_the_bright_fluid_of_a_real_b0_does_not_draw_the_shell_away():
    data, *_ = read_scan(RETEST.parents[1] / "toshiba_oblique_12dir" / "dwi.nii.gz")
    transform = register(data[..., 0], data[..., 1:].mean(3), np.full(3, 3.0))
    assert np.linalg.norm(transform[:3, 3]) < 0.8  # voxels; matching their values gives 1.8


@pytest.mark.parametrize(("spread", "seed"), [(0, 0), (1, 0), (1, 7)])
def test_a_shell_that_shows_no_head_stays_where_it_is(spread, seed):
    noise = np.random.default_rng(seed).normal(10, spread, SHAPE)
    assert (register(SCAN.noisy[..., 0], noise, SIZE) == np.eye(4)).all()


def test_a_repeat_is_registered_if_it_needs_it_and_another_head_is_refused():
    acquisition, scan = (
        attrs.evolve(ACQUISITION, gradients=SCAN.gradients.select(np.arange(7))),
        SCAN.noisy[..., :7],
    )
    again, still = from_coils(SCAN, 1).noisy[..., :7], STILL.select(np.arange(7))
    assert not registered(still, again, scan, acquisition, SCAN.brain).moves
    transform = rigid([4, -3, 7], [3, -2.5, 1.2])
    elsewhere = np.stack([1.3 * seen_at(transform, v) for v in np.moveaxis(again, 3, 0)], 3)
    require_same_head("b", scan, elsewhere, acquisition)
    assert (
        distance(
            registered(still, elsewhere, scan, acquisition, SCAN.brain).transforms[0], transform
        )
        < 0.1
    )
    with pytest.raises(InputError, match="b: does not show the scan's anatomy"):
        require_same_head("b", scan, again[:, :, ::-1], acquisition)
