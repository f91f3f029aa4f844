"""The time of each thing that a user waits for: beside the last release, and through each door."""

import compileall
import json
import shutil
import subprocess
import sys
from functools import partial
from pathlib import Path

from benchmarks.results import ROOT
from benchmarks.running import (
    DATA,
    DIFUSION,
    RETEST,
    Cost,
    Rows,
    command,
    medians,
    read_scan,
    timed,
    write_scan,
)
from benchmarks.speed import hardi_phantom
from pydra_difusion.scan.tables import beside

RELEASE = "b84d8a6"
#: No step was made faster by timing it on these.
_SCANS = {"Canon": "canon_12dir", "Philips": "philips_32dir"}
#: Each takes a scan and an empty folder.
_PROGRAMS = {
    "the function": (
        "import nibabel as nib, numpy as np; from pydra_difusion import denoise; "
        "image = nib.load(dwi); "
        "table = [np.loadtxt(dwi.removesuffix('nii') + ending) for ending in ('bval', 'bvec')]; "
        "clean = denoise(image.get_fdata(dtype='f4'), *table); "
        "nib.save(nib.Nifti1Image(clean, image.affine), folder + '/out.nii')"
    ),
    "Pydra's own `cf` worker": (
        "from pydra_difusion.workflows import Denoise; "
        "Denoise(dwi=dwi)(cache_root=folder, worker='cf')"
    ),
    "the Nipype node": (
        "import os; from pydra_difusion.interfaces import DiFusion; "
        "DiFusion(in_file=dwi, num_threads=os.cpu_count()).run(cwd=folder)"
    ),
}


def beside_the_release(folder: Path) -> Rows:
    """Commands on the real repeat, each run in turn with the code of `RELEASE`."""
    release = _checked_out(RELEASE, folder / "release")
    dwi = write_scan(folder / "dwi.nii", *read_scan(RETEST))
    hardi = hardi_phantom()
    large = write_scan(folder / "hardi.nii", hardi.noisy, hardi.gradients)
    out = folder / "out"
    evaluate = [*DIFUSION, "evaluate", dwi, "--out", out]
    runs = {
        "`denoise`": command("", dwi, out / "out.nii"),
        "`--preset fast`": command("--preset fast", dwi, out / "out.nii"),
        "`--error`": command(f"--error {out / 'error.nii'}", dwi, out / "out.nii"),
        "`--draws 20`": command("--draws 20", dwi, out / "out.nii"),
        "`evaluate`": evaluate,
        "`denoise`, at HARDI's size": command("", large, out / "out.nii"),
    }
    yield ["Run", "Seconds", "Peak memory, GB", f"Time over that of {RELEASE}"]
    for name, words in runs.items():
        now, before = medians(
            partial(_timed_afresh, words, out, PYTHONPATH=str(code), PYTHONSAFEPATH="1")
            for code in (ROOT, release)
        )
        ratio = now.seconds / before.seconds
        yield [name, f"{now.seconds:.1f}", f"{now.gigabytes:.2f}", f"{ratio:.2f}"]


def through_each_door(folder: Path) -> Rows:
    """The default on a small and a large real scan, as seconds and as a share of the peer's."""
    columns = [_doors(scan, folder / scan) for scan in _SCANS.values()]
    yield ["Door", *(title for name in _SCANS for title in (f"{name}, s", "Over the peer's"))]
    for door in columns[0]:
        cells = []
        for seconds in columns:
            cells += [f"{seconds[door]:.1f}", f"{seconds[door] / seconds['patch-denoise']:.2f}"]
        yield [door, *cells]


def _doors(scan: str, folder: Path) -> dict[str, float]:
    """The seconds that each door takes on one public scan."""
    study = folder / "study"
    dwi = study / "sub-01" / "dwi" / "sub-01_dwi.nii"
    dwi.parent.mkdir(parents=True)
    write_scan(dwi, *read_scan(DATA / scan / "dwi.nii.gz"))
    beside(dwi, ".json").write_text("{}")
    description = {"Name": scan, "BIDSVersion": "1.10.0"}
    (study / "dataset_description.json").write_text(json.dumps(description))
    out = folder / "out"
    arguments = "import sys; _, dwi, folder = sys.argv; "
    runs = {
        "patch-denoise": command("patch-denoise", dwi, folder / "peer.nii"),
        "the command": command("", dwi, out / "out.nii"),
        "with `--report`": command(f"--report {out / 'report.html'}", dwi, out / "out.nii"),
        **{
            name: [sys.executable, "-c", arguments + program, dwi, out]
            for name, program in _PROGRAMS.items()
        },
        "`bids`, with its report": [*DIFUSION, "bids", study, out, "participant"],
    }
    costs = medians(partial(_timed_afresh, words, out) for words in runs.values())
    return {name: cost.seconds for name, cost in zip(runs, costs, strict=True)}


def _timed_afresh(words: list[object], out: Path, **environment: str) -> Cost:
    """Time a command that finds the folder `out` empty, and so nothing in a cache."""
    shutil.rmtree(out, ignore_errors=True)
    out.mkdir()
    return timed(words, **environment)


def _checked_out(commit: str, folder: Path) -> Path:
    """A folder with the package as of `commit`. Both it and ours are compiled, as by pip."""
    archive = folder.with_suffix(".tar")
    subprocess.run(
        ["git", "archive", "-o", archive, commit, "pydra_difusion"], cwd=ROOT, check=True
    )
    shutil.unpack_archive(archive, folder)
    for code in (folder, ROOT):
        compileall.compile_dir(code / "pydra_difusion", quiet=1)
    return folder
