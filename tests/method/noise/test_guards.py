"""Small scans with the artefacts that could pass for noise, and the σ that each really has."""

import attrs
import numpy as np
import pytest
from scipy import ndimage

from pydra_difusion.evaluation.scanner import moved
from pydra_difusion.method.noise.estimate import estimate_noise
from pydra_difusion.method.prepare.stack import Stack
from pydra_difusion.scan.source import open_scan
from tests.helpers import DATA, needs_scans, phantom
from tests.method.scans import magnitude, measured, volume_sigma


def sigma_over_truth(
    directions, snr, slices, motion=0, air=True, fat=0, ghost=0, gain=1, counts=0, dropouts=0
):
    """The fitted σ of each volume over its true one, and the whole fit.

    The second half of the volumes has this `gain`, and rounded values a σ of so many `counts`.
    """
    scan = phantom(directions, (40, 44, 16), snr=snr)
    outer, inner = (ndimage.binary_dilation(scan.brain, np.ones((n, n, 1))) for n in (5, 3))
    scan = attrs.evolve(
        scan, clean=scan.clean + 1000 * fat * (outer & ~inner)[..., None].astype("f4")
    )
    clean = (moved(scan, motion) if motion else scan).clean
    clean = clean + ghost * np.roll(clean, clean.shape[1] // 2, 1)
    clean = clean[:, :, 8 - slices // 2 :][:, :, :slices]
    if not air:
        clean = clean[9:-9, 10:-10]
    is_dropped = np.random.default_rng(1).random(clean.shape[2:]) < dropouts
    lost = ndimage.gaussian_filter(np.random.default_rng(2).random(clean.shape), (3, 3, 0, 0))
    clean = clean * np.where(is_dropped, (4 * lost - 1.6).clip(0, 1), 1)
    scale = np.where(np.arange(directions + 1) > directions / 2, gain, 1.0)
    scale *= counts / scan.sigma if counts else 1
    data = magnitude(clean, scan.sigma) * scale
    prepared = measured(scan, data.round() if counts else data)
    return volume_sigma(prepared) / (scan.sigma * scale), prepared.noise


#: Each is named for the part of the fit without which σ is off by more than its factor.
CASES = {
    "a thin scan learns from its own patches": (1.3, (12, 60, 8), {"motion": 1, "air": False}),
    "the floor bounds each level": (1.4, (30, 60, 8), {"motion": 3, "ghost": 0.3, "gain": 4}),
    "the dark patches bound σ": (1.4, (30, 150, 8), {"motion": 3, "ghost": 0.3, "gain": 4}),
    "what second differences lose is anatomy": (1.2, (6, 60, 12), {"motion": 3, "air": False}),
    "only clean patches count, in every part": (1.25, (12, 25, 2), {"motion": 3, "fat": 1}),
    "dropouts are left out": (1.1, (30, 15, 8), {"motion": 3, "dropouts": 0.2}),
    "rounding is no part of σ": (1.075, (30, 5, 8), {"motion": 1, "air": False, "counts": 0.8}),
}


@pytest.mark.parametrize("case", CASES)
def test_sigma_is_found_in_spite_of_artefacts(case):
    factor, protocol, artefacts = CASES[case]
    ratios, _ = sigma_over_truth(*protocol, **artefacts)
    assert 1 / factor < ratios.min() <= ratios.max() < factor


def test_anatomy_does_not_pass_for_correlated_noise():
    ratios, noise = sigma_over_truth(12, 15, 12, motion=3, air=False, ghost=0.3, dropouts=0.2)
    assert max(noise.neighbour_correlations) < 0.2
    assert ratios == pytest.approx(1, abs=0.2)


@needs_scans
def test_a_real_scan_of_high_snr_keeps_the_noise_that_its_finest_scale_bears_out():
    noise = estimate_noise(Stack(open_scan(DATA / "toshiba_oblique_12dir" / "dwi.nii.gz").read()))
    assert 1 < noise.lowered_by < 1.65
