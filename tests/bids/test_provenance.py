"""An output dataset keeps what it has, and knows when that is no longer whole."""

import errno
import json
import os
import shutil

import pytest

from pydra_difusion.method import pipeline
from pydra_difusion.scan.tables import beside
from pydra_difusion.support.machine import require_memory
from tests.bids.studies import put, validate
from tests.helpers import load, make_bids, phantom, save

RUN, RESULT = "sub-01/dwi/sub-01_dwi.nii.gz", "sub-01/dwi/sub-01_desc-denoised_dwi.nii.gz"


@pytest.fixture
def study(tmp_path):
    return make_bids(tmp_path / "a", 1, directions=6)


@pytest.fixture
def out(tmp_path):
    return tmp_path / "out"


@pytest.fixture
def bids(difusion, tiny, out):
    return lambda study, *options, level="participant": difusion(
        "bids", study, out, level, *tiny, *options
    )


@pytest.mark.parametrize("mounted_alike", [False, True])
def test_another_study_does_not_replace_the_results(bids, study, out, tmp_path, mounted_alike):
    bids(study).succeeded()
    before, other = (out / RESULT).read_bytes(), study
    if mounted_alike:
        (study / "dataset_description.json").write_text('{"Name": "B", "BIDSVersion": "1.10.0"}')
    else:
        other = shutil.copytree(study, tmp_path / "b")
    assert "1 up to date" in bids(other, "--dry-run").out  # the same scans, moved or renamed
    save(other / RUN, phantom(6, seed=9).noisy)
    for level in ("participant", "group"):
        bids(other, level=level).refused(out, "another study", "--force")
    assert (out / RESULT).read_bytes() == before
    assert "result is replaced" in bids(other, "--force").succeeded().err


def test_a_study_can_be_given_in_batches_but_no_anatomy_is_replaced(bids, study, tmp_path):
    bids(study, "--raw-style").succeeded()
    other = make_bids(tmp_path / "b", 2, directions=6)
    (other / RUN).rename(other / RUN.replace("_dwi", "_dir-AP_dwi"))
    put(other / "sub-01/anat/sub-01_T1w.nii.gz", phantom(seed=9).clean[..., 0])
    bids(other, "--raw-style").refused("another study", "T1w")
    bids(other, "--raw-style", "--participant-label", "02").succeeded()


def test_a_link_in_the_output_does_not_lead_to_a_raw_scan_being_replaced(bids, study, out):
    bids(study, "--raw-style").succeeded()
    shutil.rmtree(out / "sub-01")
    (out / "sub-01").symlink_to(study / "sub-01")
    before = (study / RUN).read_bytes()
    bids(study, "--raw-style", "--force").refused("is an input")
    assert (study / RUN).read_bytes() == before


def test_a_damaged_result_is_not_up_to_date(bids, study, out):
    bids(study).succeeded()
    sidecar, image = beside(out / RESULT, ".json"), out / RESULT
    sidecar.write_text(json.dumps(json.loads(sidecar.read_text()) | {"Note": "mine"}))
    assert "1 up to date" in bids(study, "--dry-run").out
    whole, stat = image.read_bytes(), image.stat()
    image.write_bytes(whole[:-4] + b"rust")
    os.utime(image, ns=(stat.st_atime_ns, stat.st_mtime_ns))
    assert "1 to do" in bids(study, "--dry-run").out
    image.write_bytes(whole)
    sidecar.write_text("{}")
    assert "1 to do" in bids(study, "--dry-run").out


def test_group_names_a_damaged_sidecar_and_a_part_leaves_the_whole_alone(bids, out, tmp_path):
    study = make_bids(tmp_path / "b", 2, directions=6)
    bids(study).succeeded()
    beside(out / RESULT, ".json").write_text("{}")
    bids(study, "--participant-label", "01", "02", level="group").succeeded()
    whole = (out / "reports/group.tsv").read_text()
    assert ["damaged" in line for line in whole.splitlines()[1:]] == [True, False]
    bids(study, "--participant-label", "02", level="group").succeeded()
    assert (out / "reports/group.tsv").read_text() == whole
    assert (out / "reports/group_sub-02.tsv").read_text().count("sub-0") == 1


def test_a_table_that_the_source_has_lost_does_not_stay(bids, study, out):
    bids(study).succeeded()
    (study / "dwi.bvec").unlink()
    bids(study).succeeded()
    assert [beside(out / RESULT, end).exists() for end in (".bval", ".bvec")] == [True, False]


def test_raw_style_keeps_a_lesion_mask_and_the_validator_finds_no_error(bids, study, out):
    mask, scratch = (f"sub-01/anat/sub-01_{n}.nii.gz" for n in ("label-lesion_roi", "scratch"))
    for name in (mask, scratch):
        put(study / name, phantom().brain)
    (study / ".bidsignore").write_text("*_roi.nii.gz\n*_scratch.nii.gz\n")
    bids(study, "--raw-style").succeeded()
    assert (load(out / mask) == phantom().brain).all()
    assert ((out / scratch).exists(), validate(out)[0]) == (False, [])


def test_a_forced_run_that_cannot_be_written_keeps_the_old_reports(bids, study, out, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    bids(study).succeeded()
    before = sorted(out.glob("reports/*/*"))
    monkeypatch.setattr("pydra_difusion.bids.study.export_report", full)
    assert bids(study, "--force").status == 1
    assert sorted(out.glob("reports/*/*")) == before


def test_a_refusal_keeps_the_training_that_was_done(bids, study, out, monkeypatch):
    monkeypatch.setattr(pipeline, "apply_model", lambda *_: require_memory("scan", 1e18))
    assert bids(study).status == 2
    assert list(out.rglob("*model.safetensors"))
