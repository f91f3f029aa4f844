"""One contract for every denoiser."""

import re
import shutil

import numpy as np
import pytest

from pydra_difusion import Settings, denoise
from pydra_difusion.method.denoiser import Denoiser, load_denoiser
from pydra_difusion.method.denoisers import baselines
from pydra_difusion.method.denoisers.classical.base import ClassicalDenoiser
from pydra_difusion.method.registry import REGISTRY
from pydra_difusion.report.methods import citations, planned_methods
from tests.helpers import ROOT, TINY, phantom


@pytest.mark.parametrize("name", REGISTRY)
def test_an_entry_tells_the_truth_about_its_denoiser(name):
    entry = REGISTRY[name]
    implementation = type(load_denoiser(entry))
    assert (implementation.sampler is not Denoiser.sampler) == entry.calibrated
    assert isinstance(load_denoiser(entry), ClassicalDenoiser) != entry.reusable
    assert {"fast", "default"} <= set(entry.presets)
    assert entry.methods_text in planned_methods(Settings(method=name))
    assert citations([name, "raw"]) == [citation.text for citation in entry.citations]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(  # the baselines need longer, and test_baselines holds them to more
    "name", [name for name, entry in REGISTRY.items() if entry not in baselines.ENTRIES]
)
def test_every_denoiser_removes_noise_and_leaves_holes_alone(name, tmp_path, monkeypatch):
    if (program := REGISTRY[name].program) and not shutil.which(program[0]):
        pytest.skip(f"{program[1]} is not installed")
    monkeypatch.chdir(tmp_path)
    clean = np.repeat(phantom().clean[..., :1], 8, axis=3)
    noisy = clean + np.random.default_rng(0).normal(0, 200, clean.shape)
    noisy[12, 14, 5, 2] = np.nan
    out = denoise(noisy, method=name, **TINY | {"steps": 60})
    assert np.array_equal(np.isnan(out), np.isnan(noisy))
    assert np.nanstd(out - clean) < 0.95 * np.nanstd(noisy - clean)


def test_only_a_denoisers_own_module_names_it():
    named = re.compile("|".join(f"[\"']{name}[\"']" for name in REGISTRY))
    asking = [
        path.name
        for path in ROOT.glob("pydra_difusion/**/*.py")
        if "denoisers" not in path.parts and named.search(path.read_text())
    ]
    assert asking == []


def test_resolved_settings_equal_those_with_the_same_values():
    resolved = Settings(preset="fast").resolved()
    spelt_out = resolved.sampled_as(resolved)
    assert type(spelt_out) is Settings
    assert spelt_out == resolved == spelt_out
    assert hash(spelt_out) == hash(resolved)
