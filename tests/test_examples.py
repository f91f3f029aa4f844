"""Every example in the manual, each in a folder and a namespace of its own."""

import itertools
import re
import shlex
import shutil
import subprocess
import tomllib
from pathlib import Path

import attrs
import numpy as np
import pytest

from benchmarks.scans import SCANS
from pydra_difusion import __version__, load_config
from pydra_difusion.cli import parse
from pydra_difusion.evaluation.scanner import complex_series
from pydra_difusion.scan.formats import write_image
from pydra_difusion.scan.gradients import fsl_to_world
from tests.helpers import ROOT, make_bids, phantom, save, save_scan

PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/**/*.md"))]
FENCE = re.compile(r"^ *```(\w*)\n(.*?)^ *```", re.DOTALL | re.MULTILINE)
SCAN = phantom()


def blocks(language):
    return [
        pytest.param(text, id=f"{page.stem}-{number}")
        for page in PAGES
        for number, text in enumerate(
            (text for kind, text in FENCE.findall(page.read_text()) if kind == language), 1
        )
    ]


def test_no_example_is_in_a_language_that_is_not_checked():
    found = {kind for page in PAGES for kind, _ in FENCE.findall(page.read_text())}
    assert found <= {"python", "sh", "toml", "text"}


PRINTED = {
    "nipype-1": r"dwi_denoised\.nii\.gz .*dwi_noise\.nii\.gz",
    "nipype-2": "Di-Fusion.*preset fast",
    "statistics-1": r"FA 0\.\d{3} ± 0\.0\d\d",
    "usage-1": r"\(24, 28, 10, 13\) float32",
    "pydra-1": r"denoised\.nii .*denoised\.json .*sigma\.nii .*model\.safetensors",
    "pydra-2": r"fa\.nii\.gz",
}


@pytest.mark.usefixtures("beside_a_scan")
@pytest.mark.parametrize("example", blocks("python"))
def test_python(example, request, capsys):
    exec(example, {"__name__": "example"})
    assert re.search(PRINTED[request.node.callspec.id], capsys.readouterr().out)


def holds(config, written):
    """Whether every value that was written is in the config, wherever its key belongs."""
    known = config | config.get("settings", {}) | config.get("runtime", {})
    return all(
        holds(known[key], value) if isinstance(value, dict) else np.array_equal(known[key], value)
        for key, value in written.items()
    )


@pytest.mark.parametrize("example", blocks("toml"))
def test_settings(example, tmp_path):
    (tmp_path / "a.toml").write_text(example)
    assert holds(attrs.asdict(load_config(tmp_path / "a.toml")), tomllib.loads(example))


def mif(path, part=abs):
    table = np.c_[SCAN.gradients.bvecs @ fsl_to_world(SCAN.affine).T, SCAN.gradients.bvals]
    write_image(path, part(complex_series(SCAN)), SCAN.affine, table)


#: What a reader is taken to have at hand, or to have made by the example before.
INPUTS = {
    "head.nii.gz": save_scan,
    "repeat.nii.gz": lambda path: save_scan(path, data=abs(complex_series(SCAN, seed=1))),
    "head_clean.nii.gz": lambda path: save(path, SCAN.clean),
    "clean.nii.gz": lambda path: save(path, SCAN.clean),
    "nordic.nii.gz": lambda path: save(path, (SCAN.noisy + SCAN.clean) / 2),
    "dwi.mif": mif,
    "phase.mif": lambda path: mif(path, np.angle),
    "mask.mif": lambda path: write_image(path, SCAN.brain, SCAN.affine),
    "sigma.nii.gz": lambda path: save(path, np.full(SCAN.brain.shape, SCAN.sigma, "f4")),
    "study": lambda path: make_bids(path, 2),
    "cluster.toml": lambda path: shutil.copy(ROOT / "workflows" / "cluster.toml", path),
}
BEFORE = {
    "bids study denoised group": ["bids", "study", "denoised", "participant"],
    "cache work": ["denoise", "dwi.nii.gz", "first.nii", "--work-dir", "work"],
}
BEFORE_AN_OUTPUT = ("phantom", "--noise")
NOT_OURS = ("pip", "source", "export", "qsiprep")


def commands(example):
    lines = (shlex.split(line, comments=True) for line in example.replace("\\\n", " ").splitlines())
    return [words for words in lines if words]


def check_without_running(program, *words):
    """Whatever of ours a line names must exist."""
    if program == "make":
        subprocess.run(["make", "--dry-run", *words], cwd=ROOT, check=True, capture_output=True)
    elif program == "python":
        name = f"{words[1].replace('.', '/')}.py" if words[0] == "-m" else words[0]
        source = (ROOT / name).read_text()
        assert all(f'"{word}"' in source for word in words if word.startswith("--"))
    elif program in ("docker", "apptainer") and words[0] == "run":
        image = max(n for n, word in enumerate(words) if word in ("pydra-difusion", "difusion.sif"))
        ours = list(words[image + 1 :])
        parse(["bids", *ours] if "participant" in ours and ours[0] != "bids" else ours)
    elif program in ("docker", "apptainer"):
        assert (ROOT / words[-1]).exists()
    else:
        assert program in NOT_OURS or (ROOT / program).is_file()


@pytest.mark.examples
@pytest.mark.usefixtures("beside_a_scan")
@pytest.mark.parametrize("example", blocks("sh"))
def test_shell(example, difusion):
    lines = commands(example)
    for words in lines:
        if words[0] not in ("difusion", "mrconvert"):
            check_without_running(*words)
            continue
        for before, word in itertools.pairwise(words):
            path = Path(word.rpartition("=")[2])
            if path.name in INPUTS and before not in BEFORE_AN_OUTPUT and not path.exists():
                INPUTS[path.name](path)
        if words[0] == "mrconvert":
            subprocess.run(words, check=True)
            continue
        for start, earlier in BEFORE.items():
            if " ".join(words[1:]).startswith(start) and words is lines[0]:
                difusion(*earlier).succeeded()
        difusion(*("debug" if word == "slurm" else word for word in words[1:])).succeeded()


def test_the_citation_and_the_addresses_of_the_scans_follow_the_code():
    assert f"\nversion: {__version__}\n" in (ROOT / "CITATION.cff").read_text()
    page = (ROOT / "docs" / "data.md").read_text()
    assert all(f"[`{name}`]({scan.address})" in page for name, scan in SCANS.items())
