"""The small forms of the recipes, and the Python examples in the docs."""

import json
import re
import runpy
import sys

import numpy as np
import pytest

from pydra_difusion import load_config, settings
from tests.helpers import ROOT, TINY, save_scan

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.fixture
def recipe(tmp_path, monkeypatch):
    def run(name):
        monkeypatch.setattr(sys, "argv", [name, str(tmp_path), "--small"])
        runpy.run_path(str(ROOT / "workflows" / name), run_name="__main__")

    return run


def test_stanford_hardi(recipe, tmp_path):
    with pytest.raises(SystemExit, match="0"):
        recipe("stanford_hardi.py")
    metrics = json.loads((tmp_path / "evaluation" / "metrics.json").read_text())
    assert metrics["denoising"]["settings"]["method"] == "paper"
    assert metrics["arms"]["difusion"]["model_fit"]["callosum"]["csd"]["self"]["voxels"] == 1


def test_simulation(recipe, tmp_path):
    recipe("simulation.py")
    table = np.genfromtxt(tmp_path / "simulation.tsv", names=True)
    assert table["noisy"] == pytest.approx([13.7, 16.1, 20.4, 23.8, 26.6], abs=0.25)
    assert (table["twin"] > table["noisy"]).all()


def test_ablations(recipe, tmp_path):
    recipe("ablations.py")
    assert len((tmp_path / "ablations.tsv").read_text().splitlines()) == 10
    assert len(list(tmp_path.glob("work/python-*/model.safetensors"))) == 4


def blocks(language):
    found = [
        (page.stem, re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL))
        for page in PAGES
    ]
    return [pytest.param(texts, id=name) for name, texts in found if texts]


@pytest.fixture
def beside_a_scan(tmp_path, monkeypatch):
    """A folder with dwi.nii.gz in it, and presets that take no time."""
    monkeypatch.chdir(tmp_path)
    save_scan(tmp_path / "dwi.nii.gz")
    for key in settings._BY_PRESET:
        monkeypatch.setitem(settings._BY_PRESET, key, TINY | {"depth": 1})


@pytest.mark.usefixtures("beside_a_scan")
@pytest.mark.parametrize("examples", blocks("python"))
def test_python_examples_run(examples, capsys):
    names = {"__name__": "example"}
    for example in examples:
        exec(example, names)
        assert capsys.readouterr().out, "an example shows its result"


@pytest.mark.parametrize("examples", blocks("toml"))
def test_settings_examples_are_valid(examples, tmp_path):
    for example in examples:
        (tmp_path / "a.toml").write_text(example)
        assert load_config(tmp_path / "a.toml") != load_config()
