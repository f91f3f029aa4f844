"""A node's methods text describes what will run."""

from pydra_difusion.interfaces import DiFusion
from pydra_difusion.method.model import load_model
from tests.helpers import ROOT


def test_a_stored_model_speaks_for_itself():
    model = ROOT / "tests" / "formats" / "v1" / "paper.safetensors"
    text = DiFusion(model_file=model, preset="best").methods_text
    assert "consecutive volumes" in text
    assert f"preset {load_model(model).settings.preset}" in text
    assert "preset best" not in text


def test_the_default_says_what_its_pairs_are():
    text = DiFusion().methods_text
    assert all(part in text for part in ("Di-Fusion", "Recorrupted-to-", "principal components"))
