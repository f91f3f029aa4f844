"""A moving scan is read as if it were still, without a second copy of it."""

import attrs
import numpy as np
import pytest

from pydra_difusion import Runtime
from pydra_difusion.evaluation.phantom import make_phantom
from pydra_difusion.evaluation.scanner import moved
from pydra_difusion.method.parallel import Workers
from pydra_difusion.method.prepare.aligned import AlignedScan
from pydra_difusion.method.prepare.prepared import PreparedScan, prepare_scan
from pydra_difusion.method.prepare.resampling import align, unalign
from pydra_difusion.scan.series import scan_from_arrays
from tests.helpers import phantom
from tests.method.scans import SHAPE, measured

SLICES = range(12)


@pytest.fixture(scope="module")
def scan():
    made = moved(phantom(16, (36, 40, len(SLICES)), snr=25), 1)
    table = made.gradients
    return prepare_scan(
        scan_from_arrays(made.noisy, table.bvals, table.bvecs, None, 2, 50), Runtime()
    )


@pytest.mark.parametrize(("quieter", "share"), [(1, 0.5), (1000, 1)])
def test_it_takes_half_the_memory_of_a_copy_where_that_rounds_far_below_the_noise(
    scan, quieter, share
):
    noise = attrs.evolve(scan.noise, magnitude_std=scan.noise.magnitude_std / quieter)
    aligned = AlignedScan(PreparedScan(scan.stack, noise, motion=scan.motion), Workers())
    exact = (
        np.stack(list(map(align, scan.stack.data, scan.motion)), 1) / noise.magnitude_std[:, None]
    )
    assert abs(aligned.read_slab(SLICES) - exact).max() < 0.03
    assert sum(part.nbytes for part in aligned._held) == share * scan.stack.data.nbytes


def test_what_was_removed_returns_to_each_volumes_own_place(scan):
    removed = np.random.default_rng(0).standard_normal(scan.read_slab(SLICES).shape, np.float32)
    exact = np.stack(list(map(unalign, removed.swapaxes(0, 1), scan.motion)), 1)
    assert (
        abs(np.stack(list(AlignedScan(scan, Workers()).moved_back(removed))) - exact).max() < 0.01
    )


def test_a_value_beyond_half_precision_stays_finite(scan):
    removed = np.zeros_like(scan.read_slab(SLICES))
    removed[6, 3, 20, 18] = 1e9
    assert all(np.isfinite(part).all() for part in AlignedScan(scan, Workers()).moved_back(removed))


def test_a_jump_of_several_voxels_in_two_volumes_is_found():
    still = phantom(16, SHAPE, snr=25)
    raw = still.noisy.copy()
    raw[..., -2:] = np.roll(raw[..., -2:], 2, 1)
    shifts = measured(still, raw).motion[:, 1, 0]
    assert shifts[-2:] - np.median(shifts) == pytest.approx(2, abs=0.2)


def test_contrast_that_looks_like_motion_costs_no_trial_alignment(monkeypatch):
    monkeypatch.setattr("pydra_difusion.method.prepare.motion.align", None)
    assert measured(make_phantom({3000: 60}, 3, 20, SHAPE, 7)).motion is None
