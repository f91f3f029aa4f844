import json

import numpy as np
import pytest

from pydra_difusion.bids.layout import Dataset
from tests.bids.studies import validate
from tests.helpers import gain_db, load, make_bids, phantom, save, save_scan, sidecar, start


@pytest.fixture
def study(tmp_path):
    return make_bids(tmp_path / "bids")


@pytest.fixture
def bids(difusion, study, tiny, tmp_path):
    def run(*options, level="participant"):
        return difusion("bids", study, tmp_path / "out", level, *tiny, *options)

    return run


def result(tmp_path, number):
    return tmp_path / f"out/sub-{number:02d}/dwi/sub-{number:02d}_desc-denoised_dwi.nii.gz"


def stamps(tmp_path):
    return [result(tmp_path, n).stat().st_mtime_ns for n in (1, 2, 3)]


def test_inheritance_sessions_and_phase(study):
    folder = study / "sub-04" / "ses-a" / "dwi"
    folder.mkdir(parents=True)
    for part in ("mag", "phase"):
        save(folder / f"sub-04_ses-a_part-{part}_dwi.nii", phantom().noisy)
    (folder / "sub-04_ses-a_dwi.bval").write_text("0")
    (folder / "sub-04_ses-a_acq-other_dwi.bvec").write_text("0")
    (folder.parents[1] / "sub-04_dwi.json").write_text('{"EchoTime": 0.05}')
    dataset = Dataset(study)
    (run,) = dataset.runs_of("sub-04")
    assert "part-mag" in run.name
    assert len(dataset.parts) == 4
    assert dataset.nearest(run, ".bval") == folder / "sub-04_ses-a_dwi.bval"
    assert dataset.nearest(run, ".bvec") == study / "dwi.bvec"
    assert dataset.metadata(run) == {
        "EchoTime": 0.05,
        "PhaseEncodingDirection": "j",
        "TotalReadoutTime": 0.04,
    }


def test_a_second_call_does_only_what_is_missing_or_changed(bids, study, tmp_path):
    assert bids("--dry-run").succeeded().out.count("denoise ") == 3
    assert not (tmp_path / "out").exists()
    bids().succeeded()
    for number in (1, 2, 3):
        assert gain_db(phantom(seed=number), load(result(tmp_path, number))) > 1
    fields = sidecar(result(tmp_path, 1))
    assert (fields["EchoTime"], fields["SkullStripped"]) == (0.09, False)
    assert fields["Sources"][0] == "bids:raw:sub-01/dwi/sub-01_dwi.nii.gz"
    assert (tmp_path / "out/reports/sub-01_dwi/report.html").exists()

    first = stamps(tmp_path)
    (study / "sub-01/dwi/sub-01_dwi.nii.gz").touch()
    save(study / "sub-02/dwi/sub-02_dwi.nii.gz", phantom(seed=9).noisy)
    result(tmp_path, 3).unlink()
    bids().succeeded()
    assert np.equal(first, stamps(tmp_path)).tolist() == [True, False, False]
    assert "0 to do, 3 up to date" in bids("--dry-run").out
    assert "3 to do" in bids("--dry-run", "--csnr", 0.5).out


@pytest.mark.parametrize("worker", ["debug", "cf"])
def test_bad_runs_are_named_at_the_end_and_stop_no_other(bids, study, tmp_path, worker):
    torn = study / "sub-01/dwi/sub-01_dwi.nii.gz"
    torn.write_bytes(torn.read_bytes()[:-3000])
    (study / "sub-02/dwi/sub-02_dwi.nii.gz").unlink()
    (study / "sub-02/dwi/sub-02_dwi.nii.gz").symlink_to("../../.git/annex/x")
    answer = bids("--worker", worker)
    first, second = answer.err.splitlines()
    assert answer.status == 2
    assert all(word in first for word in ("sub-01", "cut short"))
    assert all(word in second for word in ("sub-02", "datalad get"))
    assert [result(tmp_path, n).exists() for n in (1, 2, 3)] == [False, False, True]


def test_calls_share_a_folder_and_a_model(study, tiny, tmp_path):
    save_scan(study / "sub-03/dwi/sub-03_dwi.nii.gz", phantom(16))
    words = ["bids", study, tmp_path / "out", "participant", "--train-on", "01", *tiny]
    calls = [start(*words, "--participant_label", *labels) for labels in (["sub-01"], ["02", "03"])]
    assert [(call.communicate(timeout=200)[1], call.returncode) for call in calls] == [("", 0)] * 2
    models = [sidecar(result(tmp_path, n))["Denoising"]["input"]["model_sha256"] for n in (1, 2, 3)]
    assert models[0] == models[1] != models[2]  # the third is of another protocol
    (model,) = tmp_path.glob("out/models/*")
    assert sidecar(result(tmp_path, 2))["Sources"][-1] == f"bids::models/{model.name}"


@pytest.mark.parametrize("style", [[], ["--raw-style"]])
def test_the_official_validator_finds_no_error(bids, tmp_path, style):
    bids("--participant-label", "01", "02", "--train-on", "01", *style).succeeded()
    bids(level="group").succeeded()
    errors, summary = validate(tmp_path / "out")
    assert (errors, sorted(summary["subjects"])) == ([], ["01", "02"])
    assert (tmp_path / "out/sub-01/anat/sub-01_T1w.nii.gz").exists() == bool(style)
    assert (tmp_path / "out/sub-01/dwi/sub-01_dwi.bvec").exists() == bool(style)


def test_a_run_that_passes_through_is_not_described_as_denoised(bids, study, tmp_path):
    save_scan(study / "sub-01/dwi/sub-01_dwi.nii.gz", phantom(0))
    bids("--participant-label", "01").succeeded()
    assert sidecar(result(tmp_path, 1))["Description"].startswith("Not denoised")


def test_evaluate_adds_the_full_evaluation(bids, tmp_path):
    bids("--participant-label", "01", "--evaluate").succeeded()
    assert (
        "difusion"
        in json.loads((tmp_path / "out/reports/sub-01_dwi/metrics.json").read_text())["arms"]
    )
    assert "1 up to date" in bids("--participant-label", "01", "--dry-run").out
    bids("--participant-label", "01", "--csnr", 0.5).succeeded()
    left = (tmp_path / "out/reports").rglob("*.*")
    assert sorted(path.name for path in left) == [
        "faults.tsv",
        "quality.json",
        "report.html",
        "sigma.nii.gz",
    ]


def test_no_dataset_is_written_over(difusion, bids, study, tmp_path):
    difusion("bids", study, study, "participant").refused("input dataset")
    difusion("bids", study, make_bids(tmp_path / "other", 1), "participant", "--raw-style").refused(
        "did not write"
    )
    bids("--participant-label", "09").refused("'09'")
