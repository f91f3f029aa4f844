"""A moving scan is read as if it were still, without a second copy of it."""

from unittest import mock

import attrs
import numpy as np
import pytest

from pydra_difusion import Runtime, Settings, denoise
from pydra_difusion.evaluation.phantom import make_phantom
from pydra_difusion.evaluation.scanner import moved
from pydra_difusion.method.denoisers.twin import sampling
from pydra_difusion.method.pipeline import apply_model, train_model
from pydra_difusion.method.prepare.aligned import AlignedScan
from pydra_difusion.method.prepare.prepared import PreparedScan, prepare_scan
from pydra_difusion.method.prepare.resampling import (
    align,
    bounding_box,
    motion_in,
    unalign,
    with_room_to_move,
)
from pydra_difusion.method.prepare.stored import load_estimate, save_estimate, save_part_of_estimate
from pydra_difusion.scan.series import scan_from_arrays
from pydra_difusion.support.machine import Workers
from tests.helpers import phantom
from tests.method.scans import SHAPE, measured

SLICES = range(12)


@pytest.fixture(scope="module")
def measured_scan():
    made = moved(phantom(16, (36, 40, len(SLICES)), snr=25), 1)
    table = made.gradients
    return prepare_scan(
        scan_from_arrays(made.noisy, table.bvals, table.bvecs, None, 2, 50), Runtime()
    )


@pytest.fixture
def scan(measured_scan):
    raw = attrs.evolve(measured_scan.stack.scan, data=measured_scan.stack.scan.data.copy("K"))
    return PreparedScan.of(raw, measured_scan.noise, measured_scan.motion)


def about_the_head(move, volumes, scan):
    """(slice, volume, row, column), with each volume moved in the box that holds its head."""
    volumes, shape = volumes.copy(), scan.stack.shape
    for volume, motion in zip(volumes, scan.motion, strict=True):
        box = with_room_to_move(bounding_box(scan.stack.bright), motion, shape)
        volume[box] = move(volume[box], motion_in(box, motion, shape))
    return volumes.swapaxes(0, 1)


@pytest.mark.parametrize(("quieter", "share"), [(1, 0.5), (1000, 1)])
def test_it_takes_half_the_memory_of_a_copy_where_that_rounds_far_below_the_noise(
    scan, quieter, share
):
    noise = attrs.evolve(scan.noise, magnitude_std=scan.noise.magnitude_std / quieter)
    moving = PreparedScan(scan.stack, noise, motion=scan.motion)
    exact = about_the_head(align, scan.stack.data, scan) / noise.magnitude_std[:, None]
    assert abs(AlignedScan(moving, Workers()).read_slab(SLICES) - exact).max() < 0.03
    assert moving.alignment_cache.nbytes == share * scan.stack.data.nbytes


def test_training_and_sampling_move_each_volume_once(scan):
    with mock.patch("pydra_difusion.method.prepare.aligned.align", wraps=align) as moves:
        settings = Settings(preset="fast")
        apply_model(scan, train_model([lambda: scan], settings, Runtime()), settings, Runtime())
    assert moves.call_count == len(scan.stack.data) + 6  # a few measure what aligning blurs
    assert scan.alignment_cache is None


def test_what_was_removed_returns_to_each_volumes_own_place(scan):
    removed = np.random.default_rng(0).standard_normal(scan.read_slab(SLICES).shape, np.float32)
    exact = about_the_head(unalign, removed.swapaxes(0, 1), scan)
    assert (
        abs(np.stack(list(AlignedScan(scan, Workers()).unalign_residuals(removed))) - exact).max()
        < 0.01
    )


def test_a_value_beyond_half_precision_stays_finite(scan):
    removed = np.zeros_like(scan.read_slab(SLICES))
    removed[6, 3, 20, 18] = 1e9
    assert all(
        np.isfinite(part).all() for part in AlignedScan(scan, Workers()).unalign_residuals(removed)
    )


def test_a_jump_of_several_voxels_in_two_volumes_is_found():
    still = phantom(16, SHAPE, snr=25)
    raw = still.noisy.copy()
    raw[..., -2:] = np.roll(raw[..., -2:], 2, 1)
    shifts = measured(still, raw).motion[:, 1, 0]
    assert shifts[-2:] - np.median(shifts) == pytest.approx(2, abs=0.2)


def test_contrast_that_looks_like_motion_is_not_followed():
    assert measured(make_phantom({3000: 60}, 3, 20, SHAPE, 7)).motion is None


def test_motion_is_found_in_volumes_that_the_reference_leaves_out_and_tried_on_a_slab():
    still = phantom(24, (30, 34, 26), snr=25)
    shifts = np.random.default_rng(0).integers(-1, 2, still.noisy.shape[3])
    raw = np.stack([np.roll(v, n, 0) for v, n in zip(still.noisy.T, shifts, strict=True)]).T
    weighted = ~still.gradients.b0
    found = measured(still, raw).motion[weighted, 0, 0]
    assert found == pytest.approx(shifts[weighted] - shifts[weighted].mean(), abs=0.2)


def test_some_volumes_take_their_own_part_of_a_stored_estimate(scan, tmp_path):
    shown, raw = np.array([0, 2, 3, 7, 11]), scan.stack.scan
    scan.noise = attrs.evolve(scan.noise, levels=np.linspace(1, 2, 17, dtype=np.float32))
    path = save_part_of_estimate(tmp_path / "part", save_estimate(tmp_path / "whole", scan), shown)
    table = raw.gradients.select(shown)
    part = load_estimate(
        path, scan_from_arrays(raw.data[..., shown], table.bvals, table.bvecs, None, 2, 50)
    )
    assert (part.motion == scan.motion[shown]).all()
    assert (part.noise.levels == scan.noise.levels[shown]).all()
    assert (part.noise.sigma == scan.noise.sigma).all()


def test_a_spike_in_a_moving_scan_keeps_its_height():
    head = moved(phantom(16, SHAPE, snr=25), 1.5)
    raw = head.noisy.copy()
    spikes = np.s_[12:25:4, 14:27:4, 6, 5]
    raw[spikes] += 9 * head.sigma
    out = denoise(raw, head.gradients.bvals, head.gradients.bvecs, preset="fast", detail=0)
    assert np.mean((out - head.clean)[spikes]) > 0.7 * np.mean((raw - head.clean)[spikes])


def test_the_contrast_of_fibres_hardly_disturbs_the_motion_that_is_found():
    still = make_phantom({3000: 16}, 1, 40, (36, 40, 20))
    shifts = np.resize([-1, 0, 1, 0], 17)
    raw = np.stack([np.roll(v, n, 1) for v, n in zip(still.noisy.T, shifts, strict=True)]).T
    found = measured(still, raw).motion[1:]
    found[:, 1, 0] -= shifts[1:]
    assert np.sqrt(np.mean(found[:, :, 0] ** 2)) < 0.05


@pytest.mark.parametrize("motion", [0, 1])
def test_a_few_of_many_volumes_tell_whether_the_head_moved(motion):
    head = phantom(48, SHAPE, snr=25)
    assert (measured(moved(head, motion)).motion is not None) == bool(motion)


@pytest.mark.parametrize("motion", [0, 0.7])
def test_within_a_mask_the_network_gives_what_it_gives_on_the_whole_slice(motion, monkeypatch):
    head = moved(phantom(16, (60, 64, 8), snr=25), motion)
    mask = np.zeros_like(head.brain)
    mask[22:38, 20:40, 2:6] = True
    table = head.gradients
    options = {"mask": mask, "preset": "fast", "precision": "float32"}
    in_window = denoise(head.noisy, table.bvals, table.bvecs, **options)
    monkeypatch.setattr(sampling, "window_around", lambda _: ())
    whole = denoise(head.noisy, table.bvals, table.bvecs, **options)
    assert 0 < np.std((in_window - whole)[mask]) < 0.02 * head.sigma


def test_a_brief_movement_between_the_reference_volumes_is_found():
    head = phantom(64, SHAPE, snr=25)
    raw, brief = head.noisy.copy(), [19, 20, 21, 44, 45, 46]
    raw[..., brief] = np.roll(raw[..., brief], 2, 1)
    shifts = measured(head, raw).motion[:, 1, 0]
    assert shifts[brief] - np.median(shifts) == pytest.approx(2, abs=0.2)
