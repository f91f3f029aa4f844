import signal
from typing import NamedTuple

import attrs
import pytest
from hypothesis import HealthCheck, settings

from pydra_difusion.cli import main
from pydra_difusion.method.registry import REGISTRY
from tests.helpers import TINY, save_scan, toml

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# A shell starts background jobs deaf to Ctrl-C, which some tests send.
signal.signal(signal.SIGINT, signal.default_int_handler)


class Answer(NamedTuple):
    status: int
    out: str
    err: str

    def succeeded(self):
        assert self.status == 0, self.err
        return self

    def refused(self, *words):
        assert self.status == 2, self.err
        assert len(self.err.splitlines()) == 1, self.err
        for word in words:
            assert str(word) in self.err


@pytest.fixture
def difusion(capfd):
    """The command, run in this process."""

    def run(*words):
        capfd.readouterr()
        return Answer(main([str(word) for word in words]), *capfd.readouterr())

    return run


@pytest.fixture
def dwi(tmp_path):
    return save_scan(tmp_path / "in" / "dwi.nii.gz")


@pytest.fixture
def tiny(tmp_path):
    """Options for a quick and quiet run."""
    return ["--config", toml(tmp_path / "tiny.toml", "[evaluation]\ndraws = 2", **TINY), "--quiet"]


@pytest.fixture
def beside_a_scan(tmp_path, monkeypatch):
    """A folder with dwi.nii.gz in it, and presets that take no time."""
    monkeypatch.chdir(tmp_path)
    save_scan(tmp_path / "dwi.nii.gz")
    for entry in REGISTRY.values():
        for name, recipe in entry.recipes.items():
            monkeypatch.setitem(entry.recipes, name, attrs.evolve(recipe, **TINY, depth=1))
