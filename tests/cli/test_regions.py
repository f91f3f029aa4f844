"""One command from a scan and its labels to each region's FA and MD with their standard errors."""

import csv

import numpy as np
import pytest

from pydra_difusion.evaluation.acquisition import Acquisition
from pydra_difusion.evaluation.scanner import moved
from tests.helpers import phantom, save, save_scan

HEAD = phantom(12, (40, 44, 14), snr=30)


def rows_of(path):
    with path.open() as table:
        return list(csv.DictReader(table, delimiter="\t"))


@pytest.fixture
def labels(tmp_path):
    values = 3 * HEAD.tissues["white matter"].astype("i2")
    values[*np.argwhere(HEAD.callosum)[:4].T] = 7
    values[0, 0, 0] = 9
    return values, save(tmp_path / "labels.nii.gz", values, HEAD.affine)


@pytest.mark.parametrize("motion", [0, 0.6])
def test_each_region_has_its_mean_and_an_error_that_falls_with_its_size(
    difusion, labels, motion, tmp_path
):
    scan = moved(HEAD, motion) if motion else HEAD
    data = scan.noisy.copy()
    data[0, 0, 0] = 0
    dwi = save_scan(tmp_path / "dwi.nii.gz", scan, data=data)
    names, out = tmp_path / "names.tsv", tmp_path / "regions.tsv"
    names.write_text("index\tname\n3\t=white\n7\tcallosum\n")
    options = "--label-names", names, "--draws", 6, "--preset", "fast"
    difusion("regions", dwi, labels[1], out, *options).succeeded()
    large, small, unmeasured = rows_of(out)
    assert [row["name"] for row in (large, small, unmeasured)] == ["'=white", "callosum", "label 9"]
    assert (small["voxels"], unmeasured["voxels"], unmeasured["fa"]) == ("4", "0", "n/a")
    true = Acquisition(HEAD.affine, HEAD.gradients).fit_tensor(HEAD.clean[labels[0] == 3])
    # Without noise, the moving head reads 0.02 low once it is aligned, and else 0.04.
    assert float(large["fa"]) == pytest.approx(true.fa.mean() - 0.02 * bool(motion), abs=0.01)
    assert float(large["md"]) == pytest.approx(true.md.mean(), rel=0.04)
    for error in ("fa_se", "md_se"):
        assert 0 < 5 * float(large[error]) < float(small[error])


def test_a_scan_whose_noise_is_unknown_has_means_and_no_errors(difusion, labels, tmp_path):
    dwi = save_scan(tmp_path / "dwi.nii.gz", HEAD, data=np.ones_like(HEAD.noisy))
    difusion("regions", dwi, labels[1], tmp_path / "out.tsv", "--draws", 2).succeeded()
    assert {(row["fa_se"], row["md_se"]) for row in rows_of(tmp_path / "out.tsv")} == {("n/a",) * 2}


def test_what_gives_no_table_is_refused_before_the_work(difusion, labels, tmp_path):
    dwi, out = save_scan(tmp_path / "dwi.nii.gz", HEAD), tmp_path / "out.tsv"
    few = save_scan(tmp_path / "few.nii.gz", phantom(3, (40, 44, 14)))
    difusion("regions", few, labels[1], out).refused(few, "a tensor needs six")
    difusion("regions", dwi, dwi, out).refused(dwi, "13 volumes")
    difusion("regions", dwi, labels[1], out, "--method", "mppca").refused("cannot tell")
    difusion("regions", dwi, labels[1], labels[1], "--force").refused(labels[1])
    assert not out.exists()


def test_only_what_was_measured_is_fitted(difusion, labels, tmp_path):
    data = HEAD.noisy.copy()
    data[..., 5] = 0
    data[:, :, 6:8, 0] = np.nan
    dwi, out = save_scan(tmp_path / "dwi.nii.gz", HEAD, data=data), tmp_path / "regions.tsv"
    difusion("regions", dwi, labels[1], out, "--draws", 2, "--preset", "fast").succeeded()
    white = labels[0] == 3
    white[:, :, 6:8] = False
    true = Acquisition(HEAD.affine, HEAD.gradients).fit_tensor(HEAD.clean[white])
    row = rows_of(out)[0]
    assert int(row["voxels"]) == white.sum()
    assert float(row["fa"]) == pytest.approx(true.fa.mean(), abs=0.008)
    assert float(row["md"]) == pytest.approx(true.md.mean(), rel=0.01)
