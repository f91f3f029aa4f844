"""Every example in the manual, each in a folder and a namespace of its own."""

import io
import itertools
import os
import re
import shlex
import shutil
import subprocess
import sys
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
from pydra_difusion.scan.tables import beside
from pydra_difusion.support.files import write_json
from tests.helpers import COMMAND, ROOT, gain_db, load, make_bids, phantom, save, save_scan, sidecar
from tests.scan.mrtrix import mrtrix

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
    assert found <= {"python", "sh", "snakemake", "toml", "text"}


PRINTED = {
    "README-1": r"(?s)dwi_denoised\.nii.*dwi_denoised\.json",
    "joining-1": r"\(24, 28, 10, 7\) \(24, 28, 10, 6\)",
    "pipelines-1": r"tensor/dti\.mif",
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
    if "mrtrix3" in example and not shutil.which("mrconvert"):
        pytest.skip("MRtrix3 is not installed")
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


def encoded(direction, seed):
    fields = {"TotalReadoutTime": 0.05, "SliceTiming": [n / 10 for n in range(10)]}

    def write(path):
        save_scan(path, data=abs(complex_series(SCAN, seed=seed)))
        write_json(beside(path, ".json"), fields | {"PhaseEncodingDirection": direction})

    return write


#: What a reader is taken to have at hand, or to have made by the example before.
INPUTS = {
    "head.nii.gz": save_scan,
    "ap.nii.gz": encoded("j-", 2),
    "pa.nii.gz": encoded("j", 3),
    "repeat.nii.gz": lambda path: save_scan(path, data=abs(complex_series(SCAN, seed=1))),
    "head_clean.nii.gz": lambda path: save(path, SCAN.clean),
    "clean.nii.gz": lambda path: save(path, SCAN.clean),
    "labels.nii.gz": lambda path: save(path, SCAN.brain.astype("i2"), SCAN.affine),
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
    "dwi_denoised.mif brain.mif": ["denoise", "dwi.nii.gz", "dwi_denoised.mif"],
}
BEFORE_AN_OUTPUT = ("phantom", "--noise")
MRTRIX = (
    "mrconvert",
    "mrcat",
    "mrdegibbs",
    "mrinfo",
    "dwiextract",
    "dwi2mask",
    "dwi2tensor",
    "tckgen",
)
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


def run_line(words, difusion, monkeypatch):
    """What goes through MRtrix's pipes is a file's name, so the commands can run in turn."""
    piped = ""
    for is_pipe, stage in itertools.groupby(words, "|".__eq__):
        program, *rest = stage
        if program == "difusion":
            monkeypatch.setattr(sys, "stdin", io.StringIO(piped))
            piped = (
                difusion(*("debug" if word == "slurm" else word for word in rest)).succeeded().out
            )
        elif not is_pipe:
            piped = subprocess.check_output([program, *rest], input=piped, text=True)
    return piped


def is_snakemake(block):
    return block.values[0].startswith("snakemake")


def check_inputs_of_eddy(printed):
    def encodings(rows):
        return [(*np.abs(row[[0, 2]]), row[1], row[3]) for row in rows]

    expected = [(0, 0, -1, 0.05), (0, 0, 1, 0.05)]
    assert encodings(np.loadtxt("acqparams.txt")) == encodings(np.loadtxt("datain.txt")) == expected
    assert np.loadtxt("index.txt").tolist() == [1] * 13 + [2] * 13
    assert pytest.approx(np.tile(SCAN.gradients.bvecs, (2, 1)), abs=1e-5) == np.loadtxt("bvecs").T
    assert np.loadtxt("bvals") == pytest.approx(np.tile(SCAN.gradients.bvals, 2))
    assert (load("data.nii.gz").shape[3], load("b0s.nii.gz").shape[3]) == (26, 2)
    assert sidecar("ap_denoised.mif")["SliceTiming"] == sidecar("ap.nii.gz")["SliceTiming"]


def check_history(printed):
    assert re.match(r"mrconvert .*\ndifusion denoise - - .*\nmrdegibbs ", printed)
    assert mrtrix("mrinfo", "out.mif", "-shell_sizes").split() == ["1", "12"]


def check_fa_and_tracks(printed):
    assert np.nanmax(load("fa.nii.gz")) > 0.3
    assert re.search(r"count: +0*5000\n", mrtrix("tckinfo", "tracks.tck"))


CHECKS = {
    "pipelines-1": check_history,
    "pipelines-2": check_inputs_of_eddy,
    "tutorial-5": check_fa_and_tracks,
}


@pytest.mark.examples
@pytest.mark.usefixtures("beside_a_scan")
@pytest.mark.parametrize("example", [b for b in blocks("sh") if not is_snakemake(b)])
def test_shell(example, difusion, monkeypatch, request):
    lines, printed = commands(example), ""
    for words in lines:
        if words[0] not in ("difusion", *MRTRIX):
            check_without_running(*words)
            continue
        for before, word in itertools.pairwise(words):
            path = Path(word.rpartition("=")[2])
            if path.name in INPUTS and before not in BEFORE_AN_OUTPUT and not path.exists():
                INPUTS[path.name](path)
        for start, earlier in BEFORE.items():
            if " ".join(words[1:]).startswith(start) and words is lines[0]:
                difusion(*earlier).succeeded()
        printed = run_line(words, difusion, monkeypatch)
    if check := CHECKS.get(request.node.callspec.id):
        check(printed)


@pytest.mark.examples
@pytest.mark.skipif(not shutil.which("snakemake"), reason="Snakemake is not installed")
@pytest.mark.parametrize("example", blocks("snakemake"))
def test_snakemake(example, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("Snakefile").write_text(example)
    encoded("j-", 2)(Path("raw/a scan.nii.gz"))
    Path("difusion").write_text(f'#!/bin/sh\nexec {shlex.join(COMMAND)} "$@"\n')
    Path("difusion").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    (line,) = (block.values[0] for block in blocks("sh") if is_snakemake(block))
    subprocess.run(shlex.split(line), check=True)
    result = "denoised/a scan.nii.gz"
    assert gain_db(attrs.evolve(SCAN, noisy=load("raw/a scan.nii.gz")), load(result)) > 2
    assert sidecar(result)["PhaseEncodingDirection"] == "j-"
    assert "Nothing to be done" in subprocess.getoutput(line.strip())


def test_the_citation_and_the_addresses_of_the_scans_follow_the_code():
    assert f"\nversion: {__version__}\n" in (ROOT / "CITATION.cff").read_text()
    page = (ROOT / "docs" / "data.md").read_text()
    assert all(f"[`{name}`]({scan.address})" in page for name, scan in SCANS.items())
