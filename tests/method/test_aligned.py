"""A moving scan is read as if it were still, without a second copy of it."""

import attrs
import numpy as np
import pytest
import torch

from pydra_difusion import Runtime
from pydra_difusion.evaluation.scanner import moved
from pydra_difusion.method.parallel import Workers
from pydra_difusion.method.preparation import prepare_scan
from pydra_difusion.method.prepare.aligned import AlignedScan
from pydra_difusion.method.prepare.alignment import align, unalign
from pydra_difusion.method.prepare.prepared import PreparedScan
from pydra_difusion.scan.series import scan_from_arrays
from tests.helpers import phantom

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
    removed = torch.randn(scan.read_slab(SLICES).shape, generator=torch.Generator().manual_seed(0))
    exact = np.stack(list(map(unalign, removed.transpose(0, 1).numpy(), scan.motion)), 1)
    assert (
        abs(np.stack(list(AlignedScan(scan, Workers()).moved_back(removed))) - exact).max() < 0.01
    )


def test_a_value_beyond_half_precision_stays_finite(scan):
    removed = torch.zeros(scan.read_slab(SLICES).shape)
    removed[6, 3, 20, 18] = 1e9
    assert all(part.isfinite().all() for part in AlignedScan(scan, Workers()).moved_back(removed))
