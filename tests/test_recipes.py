"""The small forms of the recipes, and the examples in the docstrings."""

import csv
import doctest
import importlib
import json
import runpy
import sys

import numpy as np
import pytest

from tests.helpers import ROOT, load

MODULES_WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted(ROOT.glob("pydra_difusion/**/*.py"))
    if ">>>" in path.read_text()
]


@pytest.fixture
def recipe(tmp_path, monkeypatch):
    def run(name):
        monkeypatch.syspath_prepend(ROOT / "workflows")  # as Python does for a script
        monkeypatch.setattr(sys, "argv", [name, str(tmp_path), "--small"])
        runpy.run_path(str(ROOT / "workflows" / name), run_name="__main__")

    return run


def test_stanford_hardi(recipe, tmp_path):
    with pytest.raises(SystemExit) as ending:
        recipe("stanford_hardi.py")
    assert ending.value.code == 0
    metrics = json.loads((tmp_path / "evaluation" / "metrics.json").read_text())
    assert metrics["denoising"]["settings"]["method"] == "paper"
    assert metrics["arms"]["difusion"]["model_fit"]["callosum"]["csd"]["self"]["voxels"] == 1
    # Both boxes lie in the left hemisphere's back half, as V1 and the LGN do.
    for name in ("seed", "target"):
        mask = load(tmp_path / f"{name}.nii.gz")
        assert (np.argwhere(mask).mean(0)[:2] < np.array(mask.shape[:2]) * (0.46, 0.42)).all()


def test_simulation(recipe, tmp_path):
    recipe("simulation.py")
    table = np.genfromtxt(tmp_path / "simulation.tsv", names=True)
    assert table["noisy"] == pytest.approx([13.7, 16.1, 20.4, 23.8, 26.6], abs=0.25)
    assert (table["twin"] > table["noisy"]).all()


def test_reproduce(recipe, tmp_path):
    recipe("reproduce.py")
    with (tmp_path / "experiments.tsv").open() as table:
        rows = list(csv.DictReader(table, delimiter="\t"))
    psnr, steps = (
        {row["run"]: float(row["value"]) for row in rows if row["figure"] == figure}
        for figure in ("PSNR", "Steps a slice")
    )
    assert psnr["3: noisy"] == pytest.approx(20.38, abs=0.3)
    assert psnr["3: patch2self"] > psnr["3: noisy"]
    assert psnr["DDPM"] == 100 > psnr["Run-Walk"] > psnr["DDIM"]
    assert (steps["DDPM"], steps["Run-Walk"], steps["DDIM"]) == (12, 5, 3)
    for ablation in ("no Fusion", "Gaussian noise", "T_c = 24", "no stop"):
        assert psnr[ablation] != psnr["as published"], ablation
    assert psnr["Gaussian noise in sampling alone, η = 1 and no stop"] != psnr["η = 1 and no stop"]
    assert psnr["stage 1 × 1"] == psnr["ddm2"]
    assert psnr["paper"] == psnr["as published"] == psnr["T_c = 12"]
    beside_the_raw_scan = {row["table"] for row in rows if row["run"] == "noisy"}
    assert {"T_c", "CSNR and sampling time", "DDM2's first stage"} <= beside_the_raw_scan
    fit = {(row["run"], row["figure"]): row["value"] for row in rows if row["table"] == "Model fit"}
    assert fit["ddm2", "Paper's CSD, callosum"] == "0.863"
    maps = [row for row in rows if row["table"] == "DTI maps: PSNR" and row["figure"] == "FA"]
    assert len({float(row["value"]) for row in maps}) == 3
    # Four of Table 1, two smaller scans, four ways to train `paper` and two to train DDM2.
    assert len(list(tmp_path.glob("work/python-*/*model.safetensors"))) == 12
    assert (tmp_path / "experiments.html").read_text().count("<img") >= 12


@pytest.mark.usefixtures("beside_a_scan")
@pytest.mark.parametrize("module", MODULES_WITH_EXAMPLES)
def test_docstring_examples_run(module):
    found = doctest.testmod(importlib.import_module(module), optionflags=doctest.ELLIPSIS)
    assert found.attempted > found.failed == 0
