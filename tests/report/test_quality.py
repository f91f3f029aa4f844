"""The measures of the raw scan, on scans whose faults are known."""

import csv
import json

import numpy as np
import pytest
from dipy.core.gradients import gradient_table
from dipy.stats.qc import neighboring_dwi_correlation

from pydra_difusion.evaluation.phantom import make_phantom
from pydra_difusion.evaluation.scanner import moved
from pydra_difusion.method.prepare.dropouts import slice_signal
from pydra_difusion.method.prepare.stack import Stack
from pydra_difusion.report import quality
from pydra_difusion.report.quality import measure_quality
from pydra_difusion.report.residuals import NoiseScale
from pydra_difusion.report.views import Viewpoint
from pydra_difusion.report.wording import significant
from pydra_difusion.scan.source import open_scan
from tests.helpers import DATA, needs_scans, phantom, save_scan

SCAN = make_phantom({1000: 12, 2500: 12}, 1, 20, (36, 40, 20))


def measure(path, sigma=None):
    view = Viewpoint(open_scan(path, lone_volume=True))
    run = {"noise": sigma and {"median_sigma": sigma}}
    noise = NoiseScale(view, np.full(view.head.shape, sigma or 0), run)
    return measure_quality(view, noise).record, view


@pytest.fixture
def faults_of(tmp_path):
    def find(data, scan=SCAN):
        record, _ = measure(save_scan(tmp_path / "dwi.nii", scan, data), scan.sigma)
        return [(fault["kind"], fault["volume"], fault["slice"]) for fault in record["faults"]]

    return find


@pytest.mark.parametrize("snr", [3, 20, 200])
def test_noise_and_fibres_are_no_faults(faults_of, snr):
    scan = make_phantom({1000: 12, 2500: 12}, 2, snr, (36, 40, 20))
    assert faults_of(scan.noisy, scan) == []


def test_negative_values_are_no_spikes(faults_of):
    assert faults_of(-SCAN.noisy) == []


def test_motion_darkens_only_slices_that_the_head_has_left(faults_of):
    for kind, _, index in faults_of(moved(SCAN, 1).noisy):
        assert (kind, 2 < index < 17) == ("dropped slice", False)


def test_each_dropped_slice_is_found_even_in_a_lone_b0_or_among_many(faults_of):
    dropped = [(0, 9), (3, 4), (5, 8), (5, 9), (5, 10), (7, 9), (8, 9), (20, 14)]
    data = SCAN.noisy.copy()
    for volume, index in dropped:
        data[:, :, index, volume] /= 2
    assert faults_of(data) == [("dropped slice", *cell) for cell in dropped]


def test_spikes_are_found_in_their_own_volume_only(faults_of):
    data, (x, y) = SCAN.noisy.copy(), np.indices((36, 40))
    data[:, :, 7, 1] = abs(data[:, :, 7, 1] + 2 * SCAN.sigma * np.cos(1.3 * x + 0.7 * y))
    data[17, 12, 11, 15] += 100 * SCAN.sigma
    assert faults_of(data) == [("spike", 1, 7), ("spike", 15, 11)]


@pytest.mark.parametrize("damage", ["empty", "dim", "wrapped", "interleaved"])
def test_a_corrupt_volume_is_found(faults_of, damage):
    data = SCAN.noisy.copy()
    volume = data[..., 6]
    if damage == "wrapped":
        volume[:] = np.roll(volume, 20, 1)
    elif damage == "interleaved":
        volume[:, :, ::2] *= 0.4
    elif damage == "dim":
        volume[SCAN.brain] *= 0.5  # the air keeps its noise
    else:
        volume[:] = 0
    assert faults_of(data) == [("corrupt volume", 6, None)]


def test_snr_is_the_phantoms_and_the_correlation_is_dipys(tmp_path):
    record, view = measure(save_scan(tmp_path / "dwi.nii", SCAN), SCAN.sigma)
    table = SCAN.gradients
    assert [(s["b"], s["volumes"]) for s in record["shells"]] == [(0, 1), (1000, 12), (2500, 12)]
    for shell in record["shells"][:2]:
        truth = np.median(SCAN.clean[SCAN.brain][:, table.bvals == shell["b"]]) / SCAN.sigma
        assert shell["snr"] == pytest.approx(truth, rel=0.07)
    theirs = neighboring_dwi_correlation(
        SCAN.noisy, gradient_table(table.bvals, bvecs=table.bvecs), mask=view.tissue
    )
    assert record["neighbour_correlation"] == pytest.approx(theirs, abs=0.01)


def test_the_command_lists_faults_across_the_slices_that_the_sidecar_names(
    difusion, tiny, tmp_path
):
    data = phantom().noisy.copy()
    data[:, 13, :, 4] /= 2
    dwi, table = save_scan(tmp_path / "dwi.nii", data=data), tmp_path / "faults.tsv"
    (tmp_path / "dwi.json").write_text(json.dumps({"SliceEncodingDirection": "j"}))
    difusion("denoise", dwi, tmp_path / "out.nii", "--faults", table, *tiny).succeeded()
    (row,) = csv.DictReader(table.read_text().splitlines(), delimiter="\t")
    assert (row["kind"], row["volume"], row["slice"]) == ("dropped slice", "4", "13")
    assert float(row["size"]) == pytest.approx(0.5, abs=0.05)


@needs_scans
@pytest.mark.parametrize("name", ["cord_30dir", "cord_6dir_tiny", "uih_16dir", "prisma_water"])
def test_sound_real_scans_have_no_faults(name):
    assert measure(DATA / name / "dwi.nii.gz")[0]["faults"] == []


@needs_scans
def test_the_real_dropouts_of_a_clinical_scan_are_found():
    found = measure(DATA / "canon_12dir/dwi.nii.gz")[0]["faults"]
    assert {(2, 2), (6, 4), (8, 3)} == {(fault["volume"], fault["slice"]) for fault in found}


@pytest.mark.parametrize("seed", [1, 2])
def test_a_nod_at_the_edge_of_the_head_is_no_dropout(faults_of, seed):
    assert faults_of(moved(SCAN, 1, seed).noisy) == []


def test_a_dropout_amid_slices_that_fade_is_found(faults_of):
    data = SCAN.noisy.copy()
    data[:, :, 5:12, 3] *= [0.95, 0.85, 0.75, 0.7, 0.75, 0.85, 0.95]
    assert faults_of(data) == []
    data[:, :, 8, 3] /= 2
    assert faults_of(data) == [("dropped slice", 3, 8)]


@needs_scans
@pytest.mark.parametrize(
    ("name", "unjudged"),
    [
        ("philips_32dir", []),
        ("canon_12dir", [0, 1]),
        ("cord_30dir", []),
        ("prisma_sagittal_20dir", [0, 1]),
        ("toshiba_oblique_12dir", []),
    ],
)
def test_each_slice_of_a_real_scan_is_found_if_it_is_halved(name, unjudged, monkeypatch):
    given = []
    monkeypatch.setattr(quality, "slice_signal", lambda *a: given.extend(a) or slice_signal(*a))
    measure(DATA / name / "dwi.nii.gz")
    means, groups = given
    signal, _ = slice_signal(means, groups)
    assert np.flatnonzero(np.isnan(signal[0])).tolist() == unjudged
    last = signal.shape[1] - 1
    for volume, index in np.argwhere(np.isfinite(signal)):
        halved = means.copy()
        for beside in range(max(index - 1, 0), min(index + 1, last) + 1):
            halved[volume, beside, 1 + index - beside] /= 2
        is_found = slice_signal(halved, groups)[1][volume, index]
        assert is_found or index in (0, last) or (volume, index) == (0, last - 1), (volume, index)


@needs_scans
@pytest.mark.parametrize(
    ("name", "dropped"),
    [("canon_12dir", [[2, 2]]), ("philips_32dir", []), ("prisma_sagittal_20dir", [])],
)
def test_the_denoiser_sets_aside_only_the_real_dropouts(name, dropped):
    stack = Stack(open_scan(DATA / name / "dwi.nii.gz").read())
    assert np.argwhere(stack.dropped).tolist() == dropped


def test_numbers_have_two_significant_digits():
    values = (0, 0.0123, 2, 9.96, 63.5, 12345.6, None)
    assert [significant(v) for v in values] == ["0.0", "0.012", "2.0", "10", "64", "12,000", "n/a"]
