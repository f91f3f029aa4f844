"""``difusion bids --join``."""

import pytest

from pydra_difusion.evaluation.scanner import from_coils
from tests.bids.studies import put
from tests.helpers import gain_db, load, make_bids, phantom, sidecar

RUNS = {
    "ses-1_run-1": {},
    "ses-1_run-2": {},
    "ses-1_run-3": {"PhaseEncodingDirection": "j-"},
    "ses-1_run-4": {"MultipartID": "a"},
    "ses-1_run-5": {"MultipartID": "b"},
    "ses-1_run-6": {"MultipartID": "a"},
    "ses-2_run-1": {},
    "ses-2_rec-filtered_run-1": {},
}


def path_of(root, run, desc=""):
    return root / f"sub-01/{run[:5]}/dwi/sub-01_{run}{desc}_dwi.nii.gz"


@pytest.fixture
def bids(difusion, tiny, tmp_path):
    root = make_bids(tmp_path / "bids", 0, 6)
    return lambda *words: difusion("bids", root, tmp_path / "out", "participant", *tiny, *words)


def test_sessions_grids_distortions_and_multipart_ids_part_the_runs(bids, tmp_path):
    for seed, (run, fields) in enumerate(RUNS.items()):
        put(path_of(tmp_path / "bids", run), from_coils(phantom(6), 1, seed).noisy, **fields)
    put(path_of(tmp_path / "bids", "ses-1_run-7"), phantom(6).noisy[1:], MultipartID="a")
    answer = bids("--join", "--dry-run").succeeded()
    lines = answer.out.replace("sub-01_ses-", "").replace("_dwi.nii.gz", "").splitlines()
    assert sorted(line[9:] for line in lines[:-1]) == [
        *("1_run-1 + 1_run-2", "1_run-3", "1_run-4 + 1_run-6", "1_run-5", "1_run-7"),
        *("2_rec-filtered_run-1", "2_run-1"),
    ]
    assert all(word in answer.err for word in ("MultipartID a", "run-7", "run-4", "(23, 28, 10)"))
    assert "+" not in bids("--dry-run").out
    bids("--join", "--evaluate").refused("--join", "--evaluate")
    bids("--output-type", "complex").refused("BIDS has no name")


def test_joined_runs_are_written_singly_and_are_up_to_date_together(bids, tmp_path):
    head, runs = phantom(6), list(RUNS)[:2]
    again = head.clean + phantom(6, seed=1).noisy - phantom(6, seed=1).clean
    for run, data in zip(runs, (head.noisy, abs(again)), strict=True):
        put(path_of(tmp_path / "bids", run), data)
    bids("--join").succeeded()
    first, second = (path_of(tmp_path / "out", run, "_desc-denoised") for run in runs)
    assert gain_db(head, load(first)) > 1
    fields = sidecar(second)
    assert [each["file"][13:18] for each in fields["Denoising"]["joined"]["series"]] == [
        *("run-1", "run-2")
    ]
    assert sum(source.endswith(".nii.gz") for source in fields["Sources"]) == 2
    assert ("EchoTime" in fields, "EchoTime" in fields["Denoising"]) == (True, False)
    assert len(list((tmp_path / "out/reports").glob("*/report.html"))) == 2
    assert "0 to do" in bids("--join", "--dry-run").out
    assert "2 to do" in bids("--dry-run").out
    put(path_of(tmp_path / "bids", runs[1]), 2 * abs(again))
    assert "2 to do" in bids("--join", "--dry-run").out
