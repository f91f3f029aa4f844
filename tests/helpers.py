"""Small scans, and ways to run the command on them."""

import functools
import json
import subprocess
import sys
import time
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from benchmarks import scans
from pydra_difusion.evaluation.phantom import make_phantom
from pydra_difusion.scan.tables import beside, write_gradients

ROOT = Path(__file__).parent.parent
DATA = scans.DATA
needs_scans = pytest.mark.skipif(
    bool(scans.absent()), reason=f"the public scans are not all in {DATA}; `make data` fetches them"
)

#: Enough training to denoise a little, in a fraction of a second.
TINY = {"steps": 12, "width": 8, "batch": 2, "crop": 16, "flips": 1}
COMMAND = [sys.executable, "-m", "pydra_difusion"]


@functools.cache
def phantom(directions=12, shape=(24, 28, 10), seed=0, snr=15, b0s=1):
    return make_phantom({1000: directions}, b0s, snr, shape, seed)


def save(path, data, affine=None):
    nib.save(nib.Nifti1Image(data, phantom().affine if affine is None else affine), path)
    return path


def save_scan(path, scan=None, data=None):
    scan = scan or phantom()
    path.parent.mkdir(parents=True, exist_ok=True)
    write_gradients(path, scan.gradients)
    return save(path, scan.noisy if data is None else data, scan.affine)


def load(path):
    return np.asarray(nib.load(path, mmap=False).dataobj)


def sidecar(path):
    return json.loads(beside(path, ".json").read_text())


def toml(path, tables="", **values):
    path.write_text("".join(f"{k} = {json.dumps(v)}\n" for k, v in values.items()) + tables)
    return path


def gain_db(scan, out):
    before, after = (np.mean((x - scan.clean)[scan.brain] ** 2) for x in (scan.noisy, out))
    return 10 * np.log10(before / after)


def start(*words, **options):
    return subprocess.Popen(
        [*COMMAND, *map(str, words)],
        stderr=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        **options,
    )


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.05)
    return value


def jobs_in(work):
    """Each finished task in a cache, with the time at which it was run."""
    return {p.parent.name: p.stat().st_mtime_ns for p in work.glob("python-*/_result.pklz")}


def make_bids(root, count=3, directions=12):
    """A dataset whose gradients and part of whose metadata are inherited from its top."""
    root.mkdir()
    description = {"Name": "Phantoms", "BIDSVersion": "1.10.0", "Authors": ["pydra-difusion"]}
    (root / "dataset_description.json").write_text(json.dumps(description))
    (root / "dwi.json").write_text(
        json.dumps({"EchoTime": 0.09, "PhaseEncodingDirection": "j", "TotalReadoutTime": 0.04})
    )
    write_gradients(root / "dwi.nii", phantom(directions).gradients)
    for number in range(1, count + 1):
        scan, name = phantom(directions, seed=number), f"sub-{number:02d}"
        for kind, suffix, data in (("dwi", "dwi", scan.noisy), ("anat", "T1w", scan.clean[..., 0])):
            (root / name / kind).mkdir(parents=True)
            image = nib.Nifti1Image(data, scan.affine)
            image.header.set_xyzt_units("mm", "sec")
            nib.save(image, root / name / kind / f"{name}_{suffix}.nii.gz")
    return root
