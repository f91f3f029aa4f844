"""Checkpoints outlast a release that leaves training alone, and no other."""

import inspect
import shutil
import sys
from contextlib import chdir
from pathlib import Path

import pytest

import pydra_difusion
from pydra_difusion import Runtime, Settings
from pydra_difusion.method.denoiser import load_denoiser
from pydra_difusion.method.registry import REGISTRY
from pydra_difusion.method.training import checkpoint, source
from pydra_difusion.tasks import denoising
from tests.helpers import TINY, save_scan

PACKAGE = Path(pydra_difusion.__file__).parent
#: What training may enter though it is not in the key: none of it computes on a scan, and what
#: the settings give is in the key as values.
NEUTRAL = {PACKAGE / "settings.py", *PACKAGE.glob("support/*.py")}


@pytest.fixture(scope="module")
def scan_and_noise(tmp_path_factory):
    dwi = save_scan(tmp_path_factory.mktemp("in") / "dwi.nii.gz")
    with chdir(tmp_path_factory.mktemp("noise")):
        return dwi, denoising.estimate_noise(dwi)[0]


@pytest.fixture(scope="module")
def todays_key():
    return checkpoint.training_key("scan", Settings())


@pytest.mark.parametrize("method", [name for name, entry in REGISTRY.items() if entry.reusable])
def test_all_code_that_training_enters_is_in_its_key(method, scan_and_noise, tmp_path, monkeypatch):
    (tmp_path / "job").mkdir()
    monkeypatch.chdir(tmp_path / "job")
    monkeypatch.setattr(checkpoint, "training_digest", lambda: "slow to trace")
    settings, entered = Settings(method=method, **TINY | {"steps": 2}), set()
    load_denoiser(settings.entry)

    def note(frame, *_):
        if frame.f_code.co_flags & inspect.CO_OPTIMIZED:  # not a module or class being defined
            entered.add(frame.f_code.co_filename)

    before = sys.gettrace()
    sys.settrace(note)
    try:
        denoising.train(*scan_and_noise, settings=settings, runtime=Runtime(threads=1))
    finally:
        sys.settrace(before)
    ours = {Path(name) for name in entered if Path(name).is_relative_to(PACKAGE)}
    assert Path(inspect.getfile(load_denoiser(settings.entry).fit)) in ours
    assert ours - set(source.training_files()) - NEUTRAL == set()


@pytest.mark.parametrize(
    ("file", "addition", "kept"),
    [
        ("support/version.py", "__version__ = '9'", True),
        ("method/denoisers/twin/sampling.py", "X = 1", True),
        ("method/training/loop.py", '# A comment.\n"""And a docstring."""', True),
        ("method/training/optimiser.py", "_MOMENTUM = 0.8", False),
        ("method/denoisers/baselines/base.py", "X = 1", False),
        ("method/prepare/a_new_step.py", "X = 1", False),
        ("scan/series.py", "X = 1", False),
    ],
)
def test_a_release_changes_the_key_only_if_it_may_change_training(
    todays_key, tmp_path, monkeypatch, file, addition, kept
):
    copy = shutil.copytree(PACKAGE, tmp_path / "new", ignore=shutil.ignore_patterns("*.pyc"))
    with (copy / file).open("a") as code:
        code.write(f"{addition}\n")
    monkeypatch.setattr(checkpoint, "training_digest", lambda: source.training_digest(copy))
    assert (checkpoint.training_key("scan", Settings()) == todays_key) == kept
