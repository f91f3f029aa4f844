"""Which series are denoised as one, and that they then neither leak nor lose."""

from functools import partial

import attrs
import numpy as np
import pytest
from scipy import ndimage

from benchmarks.joining import acquired, difference_kept, distorted
from benchmarks.running import RETEST, read_scan
from pydra_difusion import DifusionWarning, InputError, denoise, denoise_joined
from pydra_difusion.method.joined import Candidate, group_series
from pydra_difusion.method.prepare.distortion import distorted_alike
from pydra_difusion.scan.joining import join_scans
from pydra_difusion.scan.series import scan_from_arrays
from tests.helpers import TINY, gain_db, needs_scans, phantom

HEAD = phantom(16, (36, 42, 12), b0s=2)
HALVES = np.r_[0, 2:10], np.r_[1, 10:18]
QUICK = {"rician": False, "preset": "fast", "steps": 0}
AP = {"PhaseEncodingDirection": "j-", "TotalReadoutTime": 0.04}


def arrays(*runs):
    tables = [run.gradients for run in runs]
    return [r.noisy for r in runs], [t.bvals for t in tables], [t.bvecs for t in tables]


def candidate(name, run, fields):
    table = run.gradients and (run.gradients.bvals, run.gradients.bvecs)
    scan = scan_from_arrays(run.noisy, *(table or (None, None)), None, 2, 50)
    return Candidate.in_memory(attrs.evolve(scan, name=name), fields, False)


def test_runs_of_different_gains_help_each_other_and_keep_their_levels():
    runs = [acquired(HEAD, HALVES[0], 0), acquired(HEAD, HALVES[1], 1, gain=3)]
    results = denoise_joined(*arrays(*runs), **QUICK)
    alone = denoise(*(each[0] for each in arrays(*runs)), **QUICK)
    (first, second), *tables = arrays(*runs)
    one_file = denoise(
        np.concatenate([first, second / 3], 3), *map(np.concatenate, tables), **QUICK
    )
    for run, result, ideal in zip(
        runs, results, (one_file[..., :9], 3 * one_file[..., 9:]), strict=True
    ):
        assert gain_db(run, result) > max(gain_db(runs[0], alone) + 1, gain_db(run, ideal) - 0.15)
        assert result[HEAD.brain].mean(0) == pytest.approx(run.noisy[HEAD.brain].mean(0), rel=0.005)


def test_a_bright_first_b0_is_not_taken_for_a_gain():
    runs = [acquired(HEAD, HALVES[0], 0), acquired(HEAD, HALVES[1], 1, gain=2)]
    runs[0].noisy[..., 0] *= 1.3
    scans = [
        partial(scan_from_arrays, *each, None, 2, 50) for each in zip(*arrays(*runs), strict=True)
    ]
    _, members = join_scans(scans, 18, rescale=True)
    assert [member.scale for member in members] == pytest.approx([1, 0.5], rel=0.02)


def test_whole_numbers_outside_the_mask_come_back_exactly_whatever_the_gain():
    runs = [acquired(phantom(6), np.arange(7), n, gain) for n, gain in enumerate((1, 1.37))]
    data, *tables = arrays(*runs)
    results = denoise_joined([d.round() for d in data], *tables, mask=phantom(6).brain, **TINY)
    assert ((results[1] == data[1].round()).all(3) == ~phantom(6).brain).all()


def test_faintly_opposite_distortions_are_found_in_the_images_and_kept():
    runs = [acquired(distorted(HEAD, s), HALVES[0], n) for n, s in enumerate((0.5, -0.5))]
    with pytest.warns(DifusionWarning, match=r"data\[1\] is denoised separately from data\[0\]"):
        results = denoise_joined(*arrays(*runs), **QUICK)
    alone = denoise(*(each[1] for each in arrays(*runs)), **QUICK)
    np.testing.assert_array_equal(results[1], alone)
    assert difference_kept(runs, results) > 0.92


@pytest.mark.parametrize(
    ("fields", "change", "difference"),
    [
        (AP | {"TotalReadoutTime": 0.04001, "EchoTime": 0.1}, {}, None),
        ({}, {}, None),
        (AP | {"PhaseEncodingDirection": "j"}, {}, "PhaseEncodingDirection (j- and j)"),
        (AP | {"TotalReadoutTime": 0.05}, {}, "TotalReadoutTime (0.04 and 0.05)"),
        ({"PhaseEncodingAxis": "i"}, {}, "PhaseEncodingAxis (j and i)"),
        ({"pe_scheme": [[0, 1, 0], [0, -1, 0]]}, {}, "pe_scheme"),
        (AP, {"gradients": None}, "a gradient table"),
        (AP, {"noisy": HEAD.noisy - 100}, "negative values"),
        (AP | {"ShimSetting": [1]}, {"noisy": distorted(HEAD, 2).clean}, "their images show"),
        (AP, {"noisy": np.zeros_like(HEAD.noisy)}, None),
    ],
)
def test_what_keeps_series_apart_is_named(fields, change, difference):
    first = candidate("a", acquired(HEAD, HALVES[0], 0), AP)
    third = candidate("c", acquired(HEAD, HALVES[0], 1), AP)
    groups, notes = group_series(
        [first, candidate("b", attrs.evolve(HEAD, **change), fields), third]
    )
    assert groups == ([[0, 2], [1]] if difference else [[0, 1, 2]])
    assert [(n, difference in note) for n, note in notes] == [(1, True)] * bool(difference)


@pytest.mark.parametrize("snr", [5, 30])
def test_another_head_is_kept_apart_though_the_sidecars_agree(snr):
    head, other = (phantom(6, (48, 56, 20), seed, snr) for seed in (0, 1))
    runs = head, other, acquired(head, np.arange(7), 1)
    groups, notes = group_series([candidate("a", run, AP) for run in runs])
    assert (groups, "two heads" in notes[0][1]) == ([[0, 2], [1]], True)


def test_the_contrast_of_other_directions_is_not_taken_for_another_head():
    runs = [acquired(phantom(), volumes, 1 + volumes[0]) for volumes in (np.r_[:7], np.r_[7:13])]
    assert group_series([candidate("a", run, AP) for run in runs]) == ([[0, 1]], [])


def test_two_reconstructions_of_one_acquisition_are_kept_apart():
    runs = [acquired(HEAD, HALVES[0], seed) for seed in (0, 1)]
    smoothed = ndimage.gaussian_filter(runs[1].noisy, (0.6, 0.6, 0, 0))
    runs.append(attrs.evolve(runs[1], noisy=2 * smoothed))
    groups, notes = group_series([candidate("a", run, AP) for run in runs])
    assert (groups, "the same noise" in notes[0][1]) == ([[0, 1], [2]], True)


def test_a_head_that_has_moved_is_distorted_alike():
    moved = ndimage.rotate(ndimage.shift(HEAD.clean, (1.5, 0.5, 0, 0)), 3, reshape=False)
    second = acquired(attrs.evolve(HEAD, clean=moved.clip(0)), HALVES[0], 1, gain=2)
    assert distorted_alike(HEAD.noisy[..., 0], second.noisy[..., 0])


@needs_scans
def test_a_real_repeat_is_distorted_alike_until_it_is_displaced():
    first, second = (read_scan(RETEST.with_name(f"run{n}.nii.gz"))[0][..., :1] for n in (1, 2))
    assert distorted_alike(first[..., 0], second[..., 0])
    displaced = distorted(attrs.evolve(HEAD, clean=second, brain=second[..., 0]), 2).clean
    assert not distorted_alike(first[..., 0], displaced[..., 0])


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        ({"data": [HEAD.noisy, HEAD.noisy[1:]]}, r"data\[1\]: has \(35, 42, 12\) .* data\[0\] has"),
        ({"data": [HEAD.noisy] * 2, "bvals": HEAD.gradients.bvals}, "18 items and data has 2"),
        ({"data": [HEAD.noisy] * 2, "bvals": [None, [0, 1]]}, r"data\[1\]: bvals: has 2"),
    ],
)
def test_mismatched_series_are_refused(given, cause):
    with pytest.raises(InputError, match=cause):
        denoise_joined(**given)
