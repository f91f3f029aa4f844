"""An arm of comparison that fails costs that arm, and no more."""

import pytest

from pydra_difusion import DifusionError
from pydra_difusion.method.denoisers.classical.denoisers import Mppca
from pydra_difusion.support.files import load_json
from tests.helpers import TINY, make_bids, toml


@pytest.fixture
def failing(tmp_path, monkeypatch):
    def fail(*_):
        raise DifusionError("It has no memory. Give it more.")

    monkeypatch.setattr(Mppca, "denoise", fail)
    config = toml(tmp_path / "a.toml", "[evaluation]\ndraws = 0\nfolds = 2\nmax_seeds = 5", **TINY)
    return "--compare", "mppca", "--config", config, "--quiet"


def test_evaluate_gives_the_other_arms_and_names_the_cause(difusion, dwi, failing, tmp_path):
    answer = difusion("evaluate", dwi, "--out", tmp_path / "out", *failing[:-1]).succeeded()
    assert "without mppca, which failed: It has no memory" in answer.err
    metrics = load_json(tmp_path / "out" / "metrics.json")
    assert list(metrics["arms"])[:3] == ["raw", "difusion", "blur control"]
    assert metrics["failed_arms"] == {"mppca": "It has no memory. Give it more."}
    assert len(answer.out.splitlines()) == 2  # the verdict and the report, with nothing to rank


def test_a_study_keeps_the_run_and_tries_the_arm_again_next_time(difusion, failing, tmp_path):
    make_bids(tmp_path / "study", 1)
    words = "bids", tmp_path / "study", tmp_path / "out", "participant", "--evaluate", *failing[:-1]
    answer = difusion(*words).succeeded()
    assert "without mppca" in answer.err
    assert "1 runs denoised, 0 up to date, 0 failed" in answer.out
    assert "1 up to date" not in difusion(*words, "--dry-run").succeeded().out
