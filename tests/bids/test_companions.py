"""Each run of a study is evaluated with its own labels and its own repeat."""

import csv
import shutil

import numpy as np
import pytest

from pydra_difusion.evaluation.scanner import complex_series
from tests.bids.studies import put
from tests.helpers import make_bids, phantom, save_scan, toml

SCAN = phantom(6)
HALVES = SCAN.brain * (1 + (np.indices(SCAN.brain.shape)[0] > 11))


def scan(study, session, more="", participant="01"):
    name = f"sub-{participant}_ses-{session}{more}_dwi.nii"
    path = study / f"sub-{participant}/ses-{session}/dwi/{name}"
    put(path, abs(complex_series(SCAN, seed=session)))
    return path


@pytest.fixture
def study(tmp_path):
    """Participant 01 has two sessions, and 02 has one."""
    study = make_bids(tmp_path / "bids", 0, directions=6)
    scan(study, 1)
    scan(study, 2)
    scan(study, 1, participant="02")
    return study


@pytest.fixture
def bids(difusion, study, tmp_path):
    config = toml(tmp_path / "a.toml", "[evaluation]\nfolds = 2", method="mppca")
    return lambda *options, level="participant": difusion(
        "bids", study, tmp_path / "out", level, "--config", config, "--worker", "debug", *options
    )


def planned(answer):
    """What the dry run would give each run."""
    lines = (line for line in answer.succeeded().out.splitlines() if line.startswith("evaluate"))
    return [line.partition(", ")[2] for line in lines]


def test_a_folder_gives_each_run_the_labels_that_fit_it_best(bids, study, tmp_path):
    for direction in ("AP", "PA"):
        scan(study, 3, f"_dir-{direction}")
    names = [
        "sub-01_ses-1_desc-a_dseg.nii",
        "sub-01_ses-3_dir-AP_dseg.nii",
        "sub-01_ses-3_dseg.nii",
    ]
    for name in names:
        put(tmp_path / "atlas/sub-01" / name.split("_")[1] / "dwi" / name, HALVES)
    answer = bids("--labels", tmp_path / "atlas", "--dry-run")
    first, ap, pa = (f"labels {name}" for name in names)
    assert planned(answer) == [first, "", ap, pa, ""]
    assert answer.err.count("has no label image") == 2

    put(tmp_path / "atlas/sub-01/ses-1/dwi/sub-01_ses-1_desc-b_dseg.nii", HALVES)
    put(tmp_path / "atlas/sub-02/ses-1/dwi/sub-02_ses-1_dseg.nii", HALVES[1:])
    answer = bids("--labels", tmp_path / "atlas", "--dry-run")
    assert (answer.status, "3 to do, 0 up to date, 2 unusable" in answer.out) == (2, True)
    assert "as well as sub-01_ses-1_desc-b_dseg.nii" in answer.err


def test_a_repeat_is_the_next_run_of_the_same_protocol_or_the_one_named(bids, study):
    def sessions(*options):
        answer = bids(*options, "--dry-run")
        return [text.partition("ses-")[2][:1] for text in planned(answer)], answer.err

    scan(study, 3)
    scan(study, 3, "_dir-PA")
    assert sessions("--repeat", "ses")[0] == ["2", "3", "", "1", ""]
    assert sessions("--repeat", "ses-3")[0] == ["3", "3", "", "", ""]
    assert sessions("--repeat", "ses", "--session-id", "2")[0] == ["3"]
    assert sessions("--repeat", "run")[1].count("has no repeat") == 5

    (study / "sub-01/ses-2/sub-01_ses-2_dwi.bval").write_text("0" + " 2000" * 6)
    found, told = sessions("--repeat", "ses")
    assert found == ["3", "", "", "1", ""]
    assert "sub-01_ses-2_dwi.nii: has other b-values" in told


def test_options_that_can_serve_no_run_are_refused(bids, tmp_path):
    bids("--labels", tmp_path / "none/{sub}.nii").refused(tmp_path / "none", "does not exist")
    bids("--label-names", tmp_path / "names.tsv").refused("--labels")
    bids("--repeat", save_scan(tmp_path / "repeat.nii")).refused("--repeat", "ses-2")
    bids("--repeat", "ses", "--join").refused("--join", "--repeat")


def test_an_evaluation_uses_its_companions_and_is_stale_once_they_change(bids, study, tmp_path):
    def group():
        bids(level="group").succeeded()
        with (reports / "group.tsv").open() as table:
            return next(csv.DictReader(table, delimiter="\t"))["reasons"]

    def is_current(*options):
        return "1 up to date" in bids(*chosen, *options, "--dry-run").succeeded().out

    reports, labels = tmp_path / "out/reports", tmp_path / "rois/01-1.nii"
    put(labels, HALVES)
    (names := tmp_path / "names.tsv").write_text("index\tname\n1\tleft\n2\tright\n")
    chosen = ["--participant-label", "01", "--session-id", "1"]
    by_region = ["--labels", tmp_path / "rois/{sub}-{ses}.nii", "--label-names", names]
    both = [*by_region, "--repeat", "ses"]
    bids(*chosen, *both).succeeded()
    assert "stale" not in group()
    assert "\tleft\trepeat.error.removed_db\t" in (reports / "group_metrics.tsv").read_text()
    assert (is_current(*both), is_current()) == (True, True)
    assert (is_current(*by_region), is_current("--repeat", "ses")) == (False, False)

    repeat = study / "sub-01/ses-2/dwi/sub-01_ses-2_dwi.nii"
    for path in (labels, repeat, names):
        kept = shutil.copy(path, tmp_path / "kept")
        if path == names:
            names.write_text("index\tname\n1\tright\n2\tleft\n")
        else:
            put(path, SCAN.brain if path == labels else SCAN.noisy)
        assert (is_current(*both), is_current()) == (False, True)
        assert f"Its evaluation is stale: {path.name} changed" in group()
        assert not (reports / "group_metrics.tsv").exists()
        shutil.copy(kept, path)
        assert is_current(*both)
