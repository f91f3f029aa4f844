"""Checkpoints outlast a release that leaves training alone, and no other."""

import shutil
import subprocess
import sys

import attrs

import pydra_difusion
from pydra_difusion import Settings
from pydra_difusion.method.training import checkpoint
from pydra_difusion.method.training.checkpoint import training_key

PRINT_KEY = (
    "from pydra_difusion.method.training.checkpoint import *; "
    "print(training_key('scan', Settings()))"
)


def test_an_edit_of_the_source_keeps_the_key(tmp_path):
    copy = shutil.copytree(pydra_difusion.__path__[0], tmp_path / "pydra_difusion")
    with (copy / "scan/series.py").open("a") as code:
        code.write("X = 1\n")
    printed = subprocess.check_output([sys.executable, "-c", PRINT_KEY], cwd=tmp_path, text=True)
    assert printed.strip() == training_key("scan", Settings())


def test_the_key_follows_the_inputs_the_recipe_and_the_version_but_not_sampling(monkeypatch):
    settings = Settings(init="random")
    keys = [training_key("scan", settings)]
    assert training_key("scan", attrs.evolve(settings, detail=0.9)) == keys[0]
    keys.append(training_key("another scan", settings))
    keys.append(training_key("scan", attrs.evolve(settings, seed=1)))
    monkeypatch.setattr(Settings, "recipe", attrs.evolve(settings.recipe, averaged=0.5))
    keys.append(training_key("scan", settings))
    monkeypatch.setattr(checkpoint, "TRAINING_VERSION", checkpoint.TRAINING_VERSION + 1)
    keys.append(training_key("scan", settings))
    assert len(set(keys)) == len(keys)
