"""Nothing of a study is dropped, overwritten or taken for what it is not."""

import json
import re
import shutil

import pytest

from pydra_difusion.bids.ancillary import AncillaryFiles
from pydra_difusion.bids.bidsignore import BidsIgnore
from pydra_difusion.bids.layout import Dataset
from pydra_difusion.bids.output import Output
from pydra_difusion.cli import main
from pydra_difusion.execution.workers import ProcessWorker
from pydra_difusion.support.version import __version__
from tests.bids.studies import (
    AP,
    FIELD_MAPS,
    PA,
    PHASE,
    SNR,
    complex_scan,
    make_whole_study,
    put,
    validate,
)
from tests.helpers import ROOT, TINY, load, make_bids, phantom, sidecar, toml

AP_OUT = f"{AP}.gz"
PAIR_OUT = "ses-2/dwi/sub-01_ses-2_dir-AP_part-mag_dwi.nii.gz"


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    return make_whole_study(tmp_path_factory.mktemp("whole") / "bids")


def denoise(study, name, *options):
    config, out = toml(study.parent / "a.toml", **TINY), study.parent / name
    words = ["bids", study, out, "participant", "--config", config, "-w", study.parent / "work"]
    assert main([*map(str, words), "--participant-label", "01", "-q", *options]) == 0
    return out


@pytest.fixture(scope="module")
def raw(study):
    return denoise(study, "raw", "--raw-style")


@pytest.fixture
def planned(difusion, study, tmp_path):
    return lambda *options, root=study: difusion(
        "bids", root, tmp_path / "out", "participant", "--dry-run", *options
    )


def test_the_official_validator_finds_no_error_in_either_style(study, raw):
    for out in (raw, denoise(study, "derivative")):
        errors, summary = validate(out)
        assert (errors, sorted(summary["sessions"])) == ([], ["1", "2"])


def test_every_reference_names_a_file_of_the_output(raw):
    first, second = (sidecar(raw / "sub-01" / name)["IntendedFor"] for name in FIELD_MAPS)
    assert (first, second) == ([AP_OUT], [f"bids::sub-01/{PAIR_OUT}"])
    assert sidecar(raw / "sub-01" / PA)["IntendedFor"] == [AP_OUT, PAIR_OUT]
    assert sorted(raw.glob("sub-*/*/dwi/*_dwi.nii*")) == [
        raw / "sub-01" / name for name in (AP_OUT, PA, PAIR_OUT)
    ]
    assert (raw / "participants.tsv").read_text() == "participant_id\tage\nsub-01\t31\n"
    scans = (raw / "sub-01/ses-1/sub-01_ses-1_scans.tsv").read_text().split()[2::2]
    assert [f"ses-1/{name}" for name in scans] == [AP_OUT, PA]
    assert (raw / "sub-01" / PA.replace("_dwi.", "_sbref.")).exists()
    assert not any(path.is_symlink() for path in raw.rglob("*"))


def test_a_field_map_gains_its_run_when_a_later_call_adds_it(difusion, study):
    out = denoise(study, "by-session", "--raw-style", "--session-id", "1")
    assert sidecar(out / "sub-01" / FIELD_MAPS[1])["IntendedFor"] == []
    described = out / "dataset_description.json"
    earlier = {"GeneratedBy": [{"Name": "pydra-difusion", "Version": "0.0.1"}], "License": "CC0"}
    described.write_text(json.dumps(json.loads(described.read_text()) | earlier))
    denoise(study, "by-session", "--raw-style", "--session-id", "2")
    assert [len(sidecar(out / "sub-01" / name)["IntendedFor"]) for name in FIELD_MAPS] == [1, 1]
    assert sidecar(out / "sub-01" / PA)["IntendedFor"] == [AP_OUT, PAIR_OUT]
    again = "--raw-style", "--dry-run", "--config", study.parent / "a.toml"
    assert "3 up to date" in difusion("bids", study, out, "participant", *again).out
    description = json.loads(described.read_text())
    assert [entry["Version"] for entry in description["GeneratedBy"]] == [__version__, "0.0.1"]
    assert description["SourceDatasets"] == [{"URL": study.as_uri()}]
    assert description["License"] == "CC0"


@pytest.mark.parametrize(
    ("given", "written", "warning"),
    [
        (
            b'"participant_id"\ta\r\n sub-01 \t1\r\nsub-02\t2',
            "participant_id\ta\nsub-01\t1\n",
            None,
        ),
        ("participant_id\ta\nsub-01\té".encode("utf-16"), "participant_id\ta\nsub-01\té\n", None),
        (b"participant_id,a\nsub-02,2", "participant_id,a\nsub-02,2", "all its rows"),
        (b"participant_id\ta\n01\t1", None, "names none"),
    ],
)
def test_a_table_from_a_spreadsheet_is_read_or_named(tmp_path, caplog, given, written, warning):
    study, table = make_bids(tmp_path / "bids", 0), tmp_path / "out/participants.tsv"
    (study / table.name).write_bytes(given)
    support = AncillaryFiles(Output(table.parent, Dataset(study), raw_style=True))
    (table.parent / "sub-01").mkdir(parents=True)
    support.write_top()
    assert (table.read_text("utf-8") if table.exists() else None) == written
    assert [warning in said for said in caplog.messages] == [True] * bool(warning)


@pytest.mark.parametrize("name", [AP_OUT, PAIR_OUT])
def test_two_parts_give_the_true_magnitude(raw, name):
    truth, out = phantom(snr=SNR), load(raw / "sub-01" / name)
    assert out[truth.brain].mean() == pytest.approx(truth.clean[truth.brain].mean(), rel=0.03)
    assert sidecar(raw / "sub-01" / name)["Denoising"]["phase"]


def test_sources_and_the_noise_run(raw):
    names = [f"sub-01/{AP}", f"sub-01/{PHASE}", "dwi.bval", "dwi.bvec"]
    assert sidecar(raw / "sub-01" / AP_OUT)["Sources"] == [f"bids:raw:{name}" for name in names]
    first, second = (sidecar(raw / "sub-01" / n)["Denoising"]["noise"] for n in (AP_OUT, PA))
    assert (first["given"], second["given"]) == (False, True)
    assert second["median_sigma"] == pytest.approx(phantom(snr=SNR).sigma, rel=0.05)


def test_the_phase_and_the_noise_run_can_be_ignored(study):
    parts = Dataset(study, ignore=["phase", "noRF"]).parts
    assert (parts[study / "sub-01" / AP].phase, parts[study / "sub-01" / PA].noise_in) == (
        None,
        None,
    )
    options = "--raw-style", "--session-id", "2", "--method", "mppca", "--ignore", "phase", "noRF"
    out = denoise(study, "magnitudes", *options)
    denoised, fields = load(out / "sub-01" / PAIR_OUT), sidecar(out / "sub-01" / PAIR_OUT)
    assert denoised.mean() == pytest.approx(abs(complex_scan(2)).mean(), rel=0.01)  # floor and all
    assert not fields["Denoising"]["phase"]
    assert ("PCA" in fields["Description"], "Di-Fusion" in fields["Description"]) == (True, False)
    assert list(out.glob(".difusion/**/*.nii")) == []


def test_no_two_runs_share_a_name(difusion, tiny, tmp_path):
    study, out = make_bids(tmp_path / "bids", 2), tmp_path / "out"
    (study / "dwi.json").write_text('{"SliceEncodingDirection": "z"}')
    first = study / "sub-01/dwi/sub-01_dwi.nii.gz"
    shutil.copy(first, first.with_name("sub-01_desc-a_dwi.nii.gz"))
    put(study / "sub-02/dwi/sub-02_dwi.nii", phantom().noisy)
    err = difusion("bids", study, out, "participant", *tiny).err
    assert err.count("SliceEncodingDirection 'z'") == 2  # an inherited field counts
    (study / "dwi.json").unlink()
    answer = difusion("bids", study, out, "participant", *tiny)
    assert (answer.status, answer.err.count("the same place as")) == (2, 2)
    assert sorted(path.name for path in out.glob("sub-*/dwi/*.nii.gz")) == [
        "sub-01_desc-aDenoised_dwi.nii.gz",
        "sub-01_desc-denoised_dwi.nii.gz",
    ]


@pytest.mark.parametrize(
    ("text", "listed"),
    [
        ("sub-01", True),
        ("/dwi", False),
        ("dwi/", True),
        ("*.nii/", False),
        ("sub-01/*.nii", False),
        ("sub-*/**/*_dwi.nii", True),
        ("sub-01/**", True),
        ("*.nii\n!*_dwi.nii", False),
        ("dwi\n!*_dwi.nii", True),
        ("\ufeff*_dwi.nii \r\n", True),
        ("#*", False),
    ],
)
def test_bidsignore_reads_as_gitignore_does(tmp_path, text, listed):
    (tmp_path / ".bidsignore").write_bytes(text.encode())
    assert (tmp_path / "sub-01/ses-1/dwi/sub-01_dwi.nii" in BidsIgnore(tmp_path)) == listed


def test_names_are_checked_unless_that_is_skipped(planned, tmp_path):
    study = make_bids(tmp_path / "bids", 1)
    for name in ("sub-01_dwi_AP.nii", "sub-02_dwi.nii", "sub-01_acq-b_part-imag_dwi.nii"):
        put(study / "sub-01/dwi" / name, phantom().noisy)
    answer = planned(root=study)
    assert (answer.status, answer.err.count("--skip-bids-validation")) == (2, 2)
    assert "part-imag_dwi.nii: is left out" in answer.err
    assert "2 to do" in planned("--skip-bids-validation", root=study).out


def test_a_dot_in_a_label_does_not_hide_a_run(planned, tmp_path):
    study = make_bids(tmp_path / "bids", 1)
    put(study / "sub-01/dwi/sub-01_acq-1.5mm_dwi.nii", phantom().noisy)
    assert "acq-1.5mm_dwi.nii failed" in planned(root=study).err
    assert "2 to do" in planned("--skip-bids-validation", root=study).succeeded().out


def test_a_filter_file(planned, tmp_path):
    def filtered(**query):
        (tmp_path / "f.json").write_text(json.dumps({"dwi": query, "t1w": {"session": "9"}}))
        return planned("--bids-filter-file", tmp_path / "f.json")

    assert "2 to do" in filtered(session="1", direction="*").out
    assert "2 to do" in filtered(direction=[None, "PA"], suffix="dwi").out
    assert "4 to do" in filtered(run=None).out
    filtered(ses="1").refused("'ses'")
    filtered(run="first").refused("no DWI run")
    filtered(session={}).refused("session")


def test_mem_limits_the_jobs_and_refuses_what_cannot_fit(planned, monkeypatch):
    worker = ProcessWorker(jobs=4)
    monkeypatch.setattr("pydra_difusion.execution.make_worker", lambda *_, **__: worker)
    planned("--mem", "1.2GB").succeeded()
    assert worker.jobs == 2
    assert planned("--mem", "100").err.count("Raise --mem") == 4
    planned("--mem", "plenty").refused("16G")


@pytest.mark.parametrize("flag", ["--nthreads", "--n-cpus"])
def test_other_bids_apps_names_for_the_processors(planned, flag):
    planned(flag, 0).refused(flag, ">= 1")


def test_the_boutiques_descriptor_keeps_up_with_the_command(capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "200")
    with pytest.raises(SystemExit):
        main(["bids", "--help"])
    descriptor = json.loads((ROOT / "pydra_difusion/bids/boutiques.json").read_text())
    flags = {entry.get("command-line-flag") for entry in descriptor["inputs"]} - {None}
    assert flags <= set(re.findall(r"--[\w-]+", capsys.readouterr().out))
    assert descriptor["tool-version"] == __version__
