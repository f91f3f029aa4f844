"""An arm of comparison that fails costs that arm, and no more."""

import pytest

from pydra_difusion import DifusionError
from pydra_difusion.method.denoisers.classical.denoisers import Mppca
from pydra_difusion.support.files import load_json
from tests.helpers import TINY, toml


@pytest.fixture
def failing(tmp_path, monkeypatch):
    def fail(*_):
        raise DifusionError("It has no memory. Give it more.")

    monkeypatch.setattr(Mppca, "denoise", fail)
    config = toml(tmp_path / "a.toml", "[evaluation]\ndraws = 0\nfolds = 2\nmax_seeds = 5", **TINY)
    return "--compare", "mppca", "--config", config, "--quiet"


def test_evaluate_gives_the_other_arms_and_names_the_cause(difusion, dwi, failing, tmp_path):
    answer = difusion("evaluate", dwi, "--out", tmp_path / "out", *failing).succeeded()
    assert "without mppca, which failed: It has no memory" in answer.err
    assert list(load_json(tmp_path / "out" / "metrics.json")["arms"])[:3] == [
        "raw",
        "difusion",
        "blur control",
    ]
