"""A whole evaluation: its files, its cache, and its page in a browser."""

import csv
import json
from types import SimpleNamespace

import attrs
import nibabel as nib
import numpy as np
import pytest

from pydra_difusion.cli import main
from pydra_difusion.evaluation.metrics import CONTROLS, lookup
from pydra_difusion.evaluation.scanner import from_coils, moved
from tests.helpers import TINY, jobs_in, load, phantom, save, save_scan, toml
from tests.report.reading import place

SCAN = phantom(15, (32, 36, 20))
HOSTILE = '<script>alert("x")</script> $\\frac$'


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("evaluation")
    dwi = save_scan(folder / "<b>scan.nii.gz", SCAN)
    clean, blurred = (
        save(folder / n, x, SCAN.affine)
        for n, x in (("clean.nii", SCAN.clean), ("b.nii", SCAN.noisy / 2 + SCAN.clean / 2))
    )
    config = toml(
        folder / "a.toml",
        "[evaluation]\nmax_seeds = 60\nregion_voxels = 100\ndraws = 6",
        **TINY | {"steps": 60, "width": 16},
    )
    words = [
        "evaluate",
        dwi,
        "--out",
        folder / "out",
        "--reference",
        clean,
        "--config",
        config,
        "-w",
        folder / "work",
        "-q",
        "--force",
    ]
    words = list(map(str, words))
    with pytest.MonkeyPatch.context() as patch:  # only the second page is looked at
        patch.setattr("pydra_difusion.report.page.evaluation_page", lambda *_: "")
        assert main(words) == 0
    first = jobs_in(folder / "work")
    labels = save(folder / "labels.nii", SCAN.callosum.astype("u1") * 7, SCAN.affine)
    (folder / "names.tsv").write_text(f"index\tname\n7\t{HOSTILE}\n")
    repeat = save_scan(folder / "again.nii", from_coils(SCAN, 1, seed=1))
    words += map(
        str, ["--repeat", repeat, "--labels", labels, "--label-names", folder / "names.tsv"]
    )
    assert (
        main(
            [
                *words,
                "--denoised",
                f"{HOSTILE}={blurred}",
                f"@sum={clean}",
                "--compare",
                "patch2self",
            ]
        )
        == 0
    )

    def refuse(word):
        raise AssertionError(word)

    metrics = json.loads((folder / "out" / "metrics.json").read_text(), parse_constant=refuse)
    return SimpleNamespace(
        out=folder / "out",
        before=first,
        after=jobs_in(folder / "work"),
        metrics=metrics,
        name=list(metrics["arms"])[3],
    )


def test_files_and_figures(run):
    arms = run.metrics["arms"]
    assert (run.metrics["format_version"], run.metrics["verdict"]["outcome"]) == (3, "helped")
    assert list(arms) == ["raw", "difusion", "patch2self", run.name, "@sum", *CONTROLS]
    assert "unavailable" not in json.dumps([arms[name] for name in ("difusion", "blur control")])
    gains = [
        lookup(arms[name], "reference.image.psnr") - arms["raw"]["reference"]["image"]["psnr"]
        for name in (run.name, "difusion")
    ]
    assert gains[0] == pytest.approx(20 * np.log10(2), abs=0.01)
    assert gains[1] > 2
    assert [arm["model_fit"]["held_out_is_approximate"] for arm in arms.values()] == [
        False,
        False,
        False,
        True,
        True,
        False,
        True,
    ]
    assert load(run.out / "maps" / "difusion_fa.nii.gz")[SCAN.callosum].mean() > 0.55
    assert load(run.out / "maps" / "raw_colour_fa.nii.gz").shape == (32, 36, 20, 3)
    for name, low, high in (("fa_se", 0.01, 0.08), ("md_se", 1e-5, 1e-4), ("cone", 2, 20)):
        found = load(run.out / "maps" / f"difusion_{name}.nii.gz")
        assert low < np.median(found[SCAN.callosum]) < high

    with (run.out / "metrics.tsv").open() as table:
        rows = list(csv.DictReader(table, delimiter="\t"))
    assert {row["arm"] for row in rows} == {
        "raw",
        "difusion",
        "patch2self",
        run.name,
        "'@sum",
        *CONTROLS,
    }
    assert len({(r["arm"], r["region"], r["figure"], r["index"]) for r in rows}) == len(rows)
    shifts = {r["arm"]: r for r in rows if r["figure"] == "regional.fa.shift"}
    fa = [load(run.out / "maps" / f"{arm}_fa.nii.gz")[SCAN.callosum] for arm in ("difusion", "raw")]
    assert shifts["difusion"]["region"] == HOSTILE
    assert float(shifts["difusion"]["value"]) == pytest.approx(np.subtract(*fa).mean(), abs=1e-6)
    (row,) = (r for r in rows if (r["arm"], r["statistic"]) == ("raw", "image.psnr"))
    assert float(row["value"]) == arms["raw"]["reference"]["image"]["psnr"]

    whole, cleaned = (
        nib.streamlines.load(run.out / "tractograms" / f"difusion_bundle{end}.trk")
        for end in ("", "_cleaned")
    )
    voxels = (
        nib.affines.apply_affine(np.linalg.inv(SCAN.affine), whole.streamlines.get_data())
        .round()
        .astype(int)
    )
    assert SCAN.brain[tuple(voxels.T)].mean() > 0.97
    np.testing.assert_allclose(whole.affine, SCAN.affine, atol=1e-4)
    assert whole.tractogram.data_per_point["fbc"].get_data().mean() == pytest.approx(
        arms["difusion"]["bundle"]["local_fbc"], rel=1e-4
    )
    assert len(cleaned.streamlines) == round(
        len(whole.streamlines) * arms["difusion"]["bundle"]["share_kept"]
    )


def test_more_arms_a_repeat_and_labels_compute_only_what_is_new(run):
    assert run.before.items() <= run.after.items()
    new_arms = 3 * 2  # the measures, and the tracking
    peer = 1 + 3 + 3  # runs on the scan, the folds and the probes
    old_arms = 4  # they are measured in other regions and against the repeat, but not tracked
    repeat = 1 + 2 + 1  # preparing it, our denoising, and the peer
    assert len(run.after) - len(run.before) == new_arms + peer + old_arms + repeat + 1


def test_the_control_matches_our_noise_and_the_repeat_agrees_with_the_truth(run):
    arms, left = run.metrics["arms"], "noise.white_matter.left.variance"
    ours, control, halved = arms["difusion"], arms["blur control"], arms[run.name]
    assert lookup(control, left) == pytest.approx(lookup(ours, left), rel=0.1)
    assert lookup(control, "planted.net_gain_db") < 0 < lookup(ours, "planted.net_gain_db")
    reported = run.metrics["denoising"]["detail"]["kept"]
    assert lookup(ours, "planted.side_1.kept") == pytest.approx(reported, abs=0.1)
    assert run.metrics["verdict"]["ranking"] == ["difusion"]
    assert lookup(halved, "repeat.brain.error.removed_db") == pytest.approx(6, abs=0.4)
    assert lookup(halved, "noise.white_matter.removed.variance") == pytest.approx(0.25, abs=0.04)
    for path in ("planted", "detection", "noise.white_matter.left", "repeat.brain.retest"):
        assert "cannot be run again" in lookup(halved, path)["unavailable"]
    icc = [lookup(arm, "repeat.white_matter.retest.fa.icc") for arm in (arms["raw"], ours, control)]
    assert icc == sorted(icc)


def test_every_arm_has_a_worth_and_the_harmonic_fit_wins_only_decibels(run):
    arms = run.metrics["arms"]
    ours, fitted = arms["difusion"], arms["harmonic control"]
    assert ours["worth"]["judged_by"] == fitted["worth"]["judged_by"] == "the reference"
    assert arms[run.name]["worth"]["md"] == pytest.approx(4, rel=0.1)
    for name in ("fa", "md"):
        assert arms["raw"]["worth"]["estimated"][name] == pytest.approx(1, abs=0.01)
        assert fitted["worth"][name] == pytest.approx(1, abs=0.1)
        assert ours["worth"]["estimated"][name] == pytest.approx(ours["worth"][name], rel=0.3)
    for name in ("md", "direction"):
        by_repeat = ours["repeat"]["white_matter"]["worth"][name]
        assert by_repeat == pytest.approx(ours["worth"][name], rel=0.2)
    assert lookup(fitted, "repeat.brain.error.removed_db") > 2
    assert run.metrics["verdict"]["arms"]["harmonic control"] == "cosmetic"
    assert abs(fitted["planted"]["crossing"]) < 0.01 < ours["planted"]["crossing"]
    assert run.metrics["verdict"]["text"].startswith("In white matter, the result is worth about")


def test_a_moving_head_is_aligned_alike_for_every_arm(difusion, tmp_path, monkeypatch):
    monkeypatch.setattr("pydra_difusion.report.page.evaluation_page", lambda *_: "")
    scan = phantom(12, (24, 28, 12), snr=25)
    dwi, again = (save_scan(tmp_path / f"{n}.nii", moved(scan, 1, n)) for n in (0, 1))
    config = toml(tmp_path / "a.toml", "[evaluation]\nmax_seeds = 5\ndraws = 0", preset="fast")
    words = "--repeat", again, "--denoised", f"same={dwi}", "--config", config
    difusion("evaluate", dwi, "--out", tmp_path / "out", *words).succeeded()
    metrics = json.loads((tmp_path / "out" / "metrics.json").read_text())
    arms = metrics["arms"]
    assert 0.7 < metrics["alignment"]["scan"]["displacement"] < 2.5
    assert arms["same"]["tensor"]["white_matter"] == pytest.approx(
        arms["raw"]["tensor"]["white_matter"]
    )
    r2 = [
        lookup(arms[arm], "model_fit.white_matter.dti.held_out.r2") for arm in ("raw", "difusion")
    ]
    assert 0.45 < r2[0] < r2[1]
    removed = [
        lookup(arms["difusion"], f"repeat.brain.{n}.removed_db") for n in ("error", "as_stored")
    ]
    assert removed[0] > max(1, removed[1])
    assert lookup(arms["difusion"], "planted.side_1.kept") > 0.6


def test_the_page_in_a_browser(run, open_page):
    page = open_page(run.out / "report.html")
    widths = page.eval_on_selector_all(".still img", "all => all.map(i => i.naturalWidth)")
    assert len(widths) == 4 + 3 + 3 * 7 + 4  # FA and MD, the viewer's, each arm's, and the regions
    assert set(widths) == {32, 36}
    assert page.eval_on_selector("body > img", "bundles => bundles.naturalWidth") > 200
    snr = lookup(run.metrics, "arms.raw.snr.snr.mean")
    assert page.locator("h2:text-is('SNR and CNR') + p + div td").first.inner_text() == f"{snr:.1f}"
    assert page.locator("script").count() == 2  # the viewer and its data
    assert page.inner_text("h1") == "<b>scan.nii.gz"
    assert "helped" in page.inner_text("h1 + #verdict")
    names = list(run.metrics["arms"])
    assert page.locator("#arms tbody th").all_text_contents() == names
    assert "twin" not in page.inner_text("#viewer") + page.inner_text("#ranking")
    assert "· evaluation ·" in page.title()
    assert "R²" not in page.inner_text("#verdict")
    assert f"Not measured in {run.name} and @sum." in page.locator(".gap b").all_text_contents()
    assert page.locator("#arms td:last-child").all_text_contents()[1::4] == ["helped", "blurred"]
    assert page.locator("details[open] tbody th").all_text_contents()[:4] == [HOSTILE] * 4

    page.select_option("#left", run.name)
    page.select_option("#right", "@sum")
    volume, voxel, (*values, error) = place(page)
    assert 0 < error < 1.5 * SCAN.sigma
    truth = [(SCAN.noisy / 2 + SCAN.clean / 2)[*voxel, volume], SCAN.clean[*voxel, volume]]
    assert values == pytest.approx(truth, abs=SCAN.sigma / 2)
    assert page.inner_text("#image-caption") == f"Image: {run.name} | @sum"
    assert page.locator("#map img:visible").get_attribute("alt").startswith("What @sum removed")


def test_what_six_directions_cannot_support_is_told_and_the_rest_goes_on(difusion, tiny, tmp_path):
    scan = phantom(6)
    dwi, mask = (
        save_scan(tmp_path / "a.nii", scan),
        save(tmp_path / "m.nii", (~scan.brain).astype("u1")),
    )
    regions = ["--region", "callosum=12,14,5", f"background={mask}"]
    difusion("evaluate", dwi, "--out", tmp_path / "out", *regions, *tiny).succeeded()
    arm = json.loads((tmp_path / "out" / "metrics.json").read_text())["arms"]["raw"]
    assert arm["snr"]["snr"]["per_volume"][0] == pytest.approx(
        scan.noisy[12, 14, 5, 1] / scan.noisy[~scan.brain, 1].std()
    )
    assert arm["tensor"]["white_matter"]["fa"] > 0.3
    for measure in ("model_fit", "bundle"):
        assert arm[measure]["unavailable"] in (tmp_path / "out" / "report.html").read_text()
    difusion("evaluate", dwi, "--out", tmp_path / "out", *tiny).refused("--force")


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (["--compare", "mpcca"], "'mppca'"),
        (["--denoised", "a.nii"], "NAME=FILE"),
        (["--denoised", "Raw=a.nii"], "named like another arm"),
        (["--region", "calosum=1,2,3"], "'callosum'"),
        (["--region", "seed=1,2,300"], "outside"),
        (["--reference", "missing.nii"], "does not exist"),
        (["--labels", "missing.nii"], "does not exist"),
        (["--label-names", "names.tsv"], "--labels"),
    ],
)
def test_refusals(difusion, dwi, tmp_path, options, words):
    difusion("evaluate", dwi, "--out", tmp_path / "out", *options).refused(words)


def with_table(scan, **changes):
    return attrs.evolve(scan, gradients=attrs.evolve(scan.gradients, **changes))


AGAIN = from_coils(phantom(), 1, seed=1)


@pytest.mark.parametrize(
    ("repeat", "words"),
    [
        (phantom(), "the scan's own values"),
        (phantom(15), "has the shape (24, 28, 10, 16)"),
        (with_table(AGAIN, bvals=2 * AGAIN.gradients.bvals), "in volume 1"),
        (with_table(AGAIN, bvecs=AGAIN.gradients.bvecs[:, ::-1]), "another b-value or direction"),
        (attrs.evolve(AGAIN, affine=AGAIN.affine * [[1], [1], [2], [1]]), "another size"),
        (attrs.evolve(AGAIN, affine=AGAIN.affine[:, [1, 0, 2, 3]]), "another order"),
        (attrs.evolve(AGAIN, noisy=AGAIN.noisy[:, :, ::-1]), "the same head"),
    ],
)
def test_a_mismatched_repeat_is_refused_at_once(difusion, dwi, tmp_path, repeat, words):
    path = save_scan(tmp_path / "repeat.nii", repeat)
    difusion("evaluate", dwi, "--out", tmp_path / "out", "--repeat", path).refused(path, words)
