"""The two commands that are meant for a GPU, as they are typed, on the pretend one."""

import json
import re
import subprocess

import pytest

from benchmarks.gpu.__main__ import run
from benchmarks.gpu.checks import Finding
from pydra_difusion.evaluation.scanner import from_coils
from pydra_difusion.method.registry import REGISTRY
from tests.helpers import ROOT, phantom, save_scan

pytestmark = pytest.mark.pretend


def make(*words):
    answer = subprocess.run(["make", "--silent", *words], cwd=ROOT, capture_output=True, text=True)
    assert answer.returncode == 0, answer.stderr + answer.stdout
    return answer


def test_the_check_of_a_gpu(tmp_path):
    table = make("test-gpu", "DRY_RUN=1", f"OUT={tmp_path}").stdout
    record = json.loads((tmp_path / "gpu-check.json").read_text())
    assert record["card"] == "a pretend GPU"
    assert {"torch", "cuda", "cudnn", "pydra-difusion"} <= record["versions"].keys()
    assert {name for name, entry in REGISTRY.items() if entry.reusable} < record["checks"].keys()
    assert all(check["passed"] and check["findings"] for check in record["checks"].values())
    assert re.search(r"whole .* training .* sampling .*\n0 of \d+ checks failed", table)


@pytest.mark.parametrize("value", [-2, float("nan"), None])
def test_a_check_fails_beyond_its_limit_or_by_an_error_and_keeps_what_it_found(value):
    def check():
        yield Finding("first", 0.5, limit=1)
        yield Finding("second", value + 0, limit=1)

    record, line = run(check)
    assert not record["passed"]
    assert re.match(r"first 0.50, (second .* \(limit 1\)|TypeError)", line)


def test_the_published_network_goes_on_from_its_checkpoint(tmp_path):
    scan = phantom(8, (24, 28, 5), snr=20)
    dwi = save_scan(tmp_path / "a scan.nii", scan)
    repeat = save_scan(tmp_path / "repeat.nii", from_coils(scan, 1))
    words = ["benchmark", "PARTS=published", f"SCAN={dwi}", f"REPEAT={repeat}", f"OUT={tmp_path}"]
    assert "1 of 3 steps are done" in make(*words, "DRY_RUN=1", "MINUTES=0").stdout
    again = make(*words, "DRY_RUN=1", "MINUTES=60")
    assert "Resuming training from step 1 of 3" in again.stderr
    gains = dict(re.findall(r"(?m)^\| (.*?) \| (-?\d+\.\d+) ", again.stdout))
    assert list(gains)[:4] == ["raw", "twin", "matched", "mppca"]
    assert float(gains["twin"]) > 1
    assert gains["published, 1 steps"] != gains["published, 3 steps"]
