"""A whole evaluation: its files, its cache, and its page in a browser."""

import csv
import json
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pytest

from pydra_difusion.cli import main
from pydra_difusion.evaluation.metrics import lookup, verdict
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
    assert main(words) == 0
    before = jobs_in(folder / "work")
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
        before=before,
        after=jobs_in(folder / "work"),
        metrics=metrics,
        name=list(metrics["arms"])[3],
    )


def test_files_and_figures(run):
    arms = run.metrics["arms"]
    assert (run.metrics["format_version"], run.metrics["verdict"]["outcome"]) == (1, "helped")
    assert "unavailable" not in json.dumps(arms)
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
    ]
    assert load(run.out / "maps" / "difusion_fa.nii.gz")[SCAN.callosum].mean() > 0.55
    assert load(run.out / "maps" / "raw_colour_fa.nii.gz").shape == (32, 36, 20, 3)
    for name, low, high in (("fa_se", 0.01, 0.08), ("md_se", 1e-5, 1e-4), ("cone", 2, 20)):
        found = load(run.out / "maps" / f"difusion_{name}.nii.gz")
        assert low < np.median(found[SCAN.callosum]) < high

    with (run.out / "metrics.tsv").open() as table:
        rows = list(csv.DictReader(table, delimiter="\t"))
    assert {row["arm"] for row in rows} == {"raw", "difusion", "patch2self", run.name, "'@sum"}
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

    # The new arms took six tasks each, four runs of the peer, and a new summary. They left less
    # room in the viewer for the first two.
    assert run.before.items() <= run.after.items()
    assert len(run.after) - len(run.before) == 3 * 6 + 4 + 1 + 2


def test_the_page_in_a_browser(run, open_page):
    page = open_page(run.out / "report.html")
    widths = page.eval_on_selector_all("body > img", "all => all.map(i => i.naturalWidth)")
    assert len(widths) == 10
    assert min(widths) > 200
    assert page.locator("script").count() == 2  # the viewer and its data
    assert page.inner_text("h1") == "<b>scan.nii.gz"
    assert "helped" in page.inner_text("h1 + #verdict")
    names = ["raw", "twin", *list(run.metrics["arms"])[2:]]
    assert page.locator("#arms tbody th").all_text_contents() == names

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
    ],
)
def test_refusals(difusion, dwi, tmp_path, options, words):
    difusion("evaluate", dwi, "--out", tmp_path / "out", *options).refused(words)


@pytest.mark.parametrize(
    ("change", "trusted", "outcome"),
    [
        (0.1, True, "helped"),
        (-0.1, True, "harmed"),
        (0, True, "unclear"),
        (0.1, False, "untrusted"),
    ],
)
def test_the_verdict(change, trusted, outcome):
    def arm(r2):
        return {"model_fit": {"white_matter": {"dti": {"held_out": {"detail": {"r2": r2}}}}}}

    arms = {"raw": arm([0.5] * 10), "difusion": arm([0.49 + change, 0.51 + change] * 5)}
    assert verdict(arms, {"self_check": {}, "trusted": trusted})["outcome"] == outcome
