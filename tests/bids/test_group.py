"""The group level finds the bad runs of a study, and no others."""

import csv
import json
import shutil

import pytest
from scipy.ndimage import gaussian_filter

from pydra_difusion.cli import main
from pydra_difusion.evaluation.scanner import moved
from pydra_difusion.method.denoisers.classical.denoisers import Mppca
from pydra_difusion.support.files import load_json, write_json
from tests.helpers import ROOT, make_bids, phantom, save, toml

RELEASED = (
    "run median_sigma residual_over_sigma anatomy_in_residual contrast_in_residual mean_drift "
    "held_out_r2_raw held_out_r2_denoised outliers notes backed_off motion"
)
NOISY, DROPPED, MOVING, WORSE, OTHER = 2, 4, 6, 8, 10


def raw(study, number):
    return study / f"sub-{number:02d}/dwi/sub-{number:02d}_dwi.nii.gz"


def summarise(folder, *options):
    assert main(["bids", str(folder / "bids"), str(folder / "out"), "group", "-q", *options]) == 0
    with (folder / "out/reports/group.tsv").open() as table:
        return {row["run"]: row for row in csv.DictReader(table, delimiter="\t")}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Twelve runs, and a b0 of reversed phase encoding."""
    folder = tmp_path_factory.mktemp("group")
    study, dropped = make_bids(folder / "bids", 12), phantom(seed=DROPPED).noisy.copy()
    for volume, index in ((2, 4), (5, 5), (9, 4)):
        dropped[:, :, index, volume] /= 2
    save(raw(study, NOISY), phantom(seed=NOISY, snr=7).noisy)
    save(raw(study, DROPPED), dropped)
    save(raw(study, MOVING), moved(phantom(seed=MOVING), 1).noisy)
    save(study / "sub-01/dwi/sub-01_dir-PA_dwi.nii.gz", phantom().noisy[..., :1])
    (study / "sub-01/dwi/sub-01_dir-PA_dwi.bval").write_text("0\n")
    (study / "sub-01/dwi/sub-01_dir-PA_dwi.bvec").write_text("0\n0\n0\n")

    def denoise(numbers, **settings):
        config = toml(folder / "a.toml", method="mppca", **settings)
        words = ["bids", study, folder / "out", "participant", "--config", config, "-q"]
        labels = [f"{number:02d}" for number in numbers]
        assert main([*map(str, words), "--worker", "debug", "--participant-label", *labels]) == 0

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("pydra_difusion.report.page.run_page", lambda *_: "")  # half of the time
        denoise(set(range(1, 13)) - {WORSE, OTHER})
        denoise([OTHER], rician=True)
        patch.setattr(
            Mppca, "denoise", lambda _, data, *__, **___: gaussian_filter(data, (2, 2, 1, 0))
        )
        denoise([WORSE])
    return folder


def test_the_five_bad_runs_of_twelve_are_flagged_and_no_other(folder):
    rows = summarise(folder)
    expected = {
        NOISY: "SNR at b0 is low",
        DROPPED: "3 dropped slices",
        MOVING: "Motion in voxels is high",
        WORSE: "Do not trust this result",
        OTHER: "other settings: rician true (most have false)",
    }
    flagged = {name: row["reasons"] for name, row in rows.items() if row["needs_look"] == "1"}
    assert list(flagged) == [f"sub-{number:02d}_dwi" for number in expected], flagged
    for reasons, words in zip(flagged.values(), expected.values(), strict=True):
        assert words in reasons
    assert "median_sigma" in rows["sub-02_dwi"]["outliers"]
    assert rows["sub-01_dir-PA_dwi"]["verdict"] == "unchanged"
    columns = list(rows["sub-01_dwi"])
    assert columns[:12] == RELEASED.split()
    assert list(json.loads((folder / "out/reports/group.json").read_text())) == columns
    page = (folder / "out/reports/group.html").read_text()
    assert page.partition("<tbody>")[2].split('href="')[1].startswith("sub-08_dwi/report.html")


def test_a_flagged_run_says_why_on_its_own_page_and_stays_whole(difusion, tmp_path):
    study, out = make_bids(tmp_path / "bids", 2, directions=6), tmp_path / "out"
    save(raw(study, 2), phantom(6, snr=6.5).noisy)
    participant = ["bids", study, out, "participant", "--method", "mppca", "--worker", "debug"]
    difusion(*participant).succeeded()
    sound, noisy = (out / f"reports/sub-0{n}_dwi/report.html" for n in (1, 2))
    written = sound.read_bytes(), noisy.read_bytes()

    reason = summarise(tmp_path)["sub-02_dwi"]["reasons"].partition(":")[0]
    flagged = noisy.read_text()
    assert flagged.index("</h1>") < flagged.index(reason) < flagged.index('id="verdict"')
    assert sound.read_bytes() == written[0]
    assert "2 up to date" in difusion(*participant, "--dry-run").out
    summarise(tmp_path)
    assert noisy.read_text() == flagged
    summarise(tmp_path, "--participant-label", "02")
    assert reason in noisy.read_text()

    noisy.write_text(flagged.replace("Methods", "Torn"))
    assert "1 to do" in difusion(*participant, "--dry-run").out
    noisy.write_text(flagged)
    quality = noisy.with_name("quality.json")
    shutil.copy(sound.with_name("quality.json"), quality)
    sidecar = "sub-0{0}/dwi/sub-0{0}_desc-denoised_dwi.json".format
    shutil.copy(out / sidecar(1), out / sidecar(2))
    summarise(tmp_path)
    assert noisy.read_bytes() == written[1]


def test_no_stale_failed_or_missing_run_has_figures(folder, tmp_path):
    copy = shutil.copytree(folder, tmp_path / "copy")
    study, out = copy / "bids", copy / "out"
    for number in (1, 3):
        save(raw(study, number), phantom(seed=20).noisy)
    (out / ".difusion/receipts/sub-03_dwi.json").unlink()
    (study / "sub-05/dwi/sub-05_dwi.bval").write_text("0" + " 2000" * 12)
    (out / "sub-07/dwi/sub-07_desc-denoised_dwi.nii.gz").unlink()
    (out / "reports/sub-11_dwi/quality.json").write_text('{"shells": 3}')
    raw(study, 9).write_text("torn")
    words = ["bids", str(study), str(out), "participant", "--participant-label", "09", "--force"]
    assert main(words) == 2
    assert main(["bids", str(study), str(out), "group", "-q", "--force"]) == 0
    with (out / "reports/group.tsv").open() as table:
        rows = [row for row in csv.DictReader(table, delimiter="\t") if row["status"] != "current"]
    assert [row["status"] for row in rows] == ["stale"] * 3 + ["missing", "failed", "damaged"]
    assert {(row["snr_b0"], row["verdict"], row["needs_look"]) for row in rows} == {
        ("n/a", "n/a", "1")
    }
    assert "sub-05_dwi.bval changed" in rows[2]["reasons"]
    assert (rows[3]["notes"], rows[4]["notes"][:8]) == ("Not denoised.", "Failed: ")


def test_evaluations_are_pooled_for_as_long_as_they_stand(folder, tmp_path):
    copy = shutil.copytree(folder, tmp_path / "copy")
    metrics, reports = (
        load_json(ROOT / "tests/formats/metrics-v2/metrics.json"),
        copy / "out/reports",
    )
    for number, gain in ((1, 2.0), (3, 4.0), (5, 3.0)):
        metrics["arms"]["difusion"]["planted"]["net_gain_db"] = gain
        write_json(reports / f"sub-0{number}_dwi/metrics.json", metrics)
    assert summarise(copy)["sub-03_dwi"]["net_gain"] == "4.0"
    tables = {}
    for name in ("metrics", "differences"):
        with (reports / f"group_{name}.tsv").open() as table:
            rows = csv.DictReader(table, delimiter="\t")
            tables[name] = [row for row in rows if row["figure"] == "planted.net_gain_db"]
    assert [row["participant"] for row in tables["metrics"][1::3]] == ["sub-01", "sub-03", "sub-05"]
    assert float(tables["differences"][0]["low"]) == pytest.approx(3 - 4.303 / 3**0.5, abs=1e-3)
    assert "+3.0 (+0.5 to +5.5), n = 3" in (reports / "group.html").read_text()
    for path in reports.glob("*/metrics.json"):
        path.unlink()
    summarise(copy)
    assert not list(reports.glob("group_*"))


def test_a_study_that_is_not_denoised_is_refused(difusion, tmp_path):
    study = make_bids(tmp_path / "bids", 1)
    difusion("bids", study, tmp_path / "out", "group").refused("participant level")


def test_a_cut_result_and_one_whose_source_has_gone_need_a_look(folder, tmp_path):
    copy = shutil.copytree(folder, tmp_path / "copy")
    for number in (3, 5):
        (copy / f"out/sub-0{number}/dwi/sub-0{number}_desc-denoised_dwi.nii.gz").write_bytes(b"")
    (copy / "out/.difusion/receipts/sub-05_dwi.json").unlink()
    shutil.rmtree(copy / "bids/sub-07")
    rows = summarise(copy, "--force")  # a copy with a record gone passes for another study
    rows = {name: row for name, row in rows.items() if row["status"] != "current"}
    assert {name: row["status"] for name, row in rows.items()} == {
        "sub-03_dwi": "damaged",
        "sub-05_dwi": "damaged",
        "sub-07_desc-denoised_dwi": "stale",
    }
    assert "no longer a run of the study" in rows["sub-07_desc-denoised_dwi"]["reasons"]


def test_unlike_protocols_are_pooled_apart(folder, tmp_path):
    copy = shutil.copytree(folder, tmp_path / "copy")
    reports = copy / "out/reports"
    for number in (1, 3, 5):
        metrics = ROOT / "tests/formats/metrics-v2/metrics.json"
        shutil.copy(metrics, reports / f"sub-0{number}_dwi")
    quality = load_json(path := reports / "sub-05_dwi/quality.json")
    quality["shells"][1]["b"] = 3000
    write_json(path, quality)
    summarise(copy)
    with (reports / "group_differences.tsv").open() as table:
        rows = [r for r in csv.DictReader(table, delimiter="\t") if r["figure"] == "tensor.fa"]
    assert {(row["protocol"].rpartition("/")[2], row["participants"]) for row in rows} == {
        ("1000", "2"),
        ("3000", "1"),
    }
    assert "b = 0/3000</h3>" in (reports / "group.html").read_text()
