"""Running a denoiser as a whole process, as a user would."""

import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, TypeVar

import numpy as np

from benchmarks.scans import DATA, MissingScanError, fetched
from pydra_difusion.scan.formats import open_image, write_image
from pydra_difusion.scan.gradients import Gradients
from pydra_difusion.scan.source import open_scan
from pydra_difusion.scan.tables import write_gradients

RETEST = DATA / "trio_retest" / "run1.nii.gz"
DIFUSION = [sys.executable, "-m", "pydra_difusion"]
Made = TypeVar("Made")
Rows = Iterator[Sequence[str]]

#: The openly licensed peers: DIPY's MP-PCA, and patch-denoise's optimal shrinkage.
PEERS = {"MP-PCA": "mppca", "patch-denoise": "patch-denoise"}
_PATCH_DENOISE = os.environ.get("PATCH_DENOISE", "patch-denoise")  # it needs a Python of its own
_ROUNDS = 3
_MPPCA = (
    "import sys, nibabel as nib; from dipy.denoise.localpca import mppca; "
    "i = nib.load(sys.argv[1]); "
    "data = mppca(i.get_fdata(dtype='f4'), patch_radius=int(sys.argv[3])); "
    "nib.save(nib.Nifti1Image(data, i.affine), sys.argv[2])"
)


class Cost(NamedTuple):
    """Wall time and peak resident memory."""

    seconds: float
    gigabytes: float


def timed(command: Sequence[object], **environment: str) -> Cost:
    """Run a command to its end. GNU time reports the memory, since a fork starts with ours."""
    start = time.perf_counter()
    answer = subprocess.run(
        ["/usr/bin/time", "-f", "%M", *map(str, command)],
        env=os.environ | environment,
        capture_output=True,
        text=True,
    )
    if answer.returncode:
        raise RuntimeError(answer.stderr)
    seconds, kilobytes = time.perf_counter() - start, int(answer.stderr.split()[-1])
    return Cost(seconds, kilobytes * 1024 / 1e9)


def medians(runs: Iterable[Callable[[], Cost]]) -> list[Cost]:
    """Of rounds that take the `runs` in turn, so that a slow spell of the machine falls on all."""
    runs = list(runs)
    rounds = [[run() for run in runs] for _ in range(_ROUNDS)]
    return [sorted(costs)[_ROUNDS // 2] for costs in zip(*rounds, strict=True)]


def command(arm: str, dwi: Path, out: Path) -> list[object]:
    """`arm` is a peer's name, or options of ``difusion denoise``."""
    if arm not in PEERS.values():
        return [*DIFUSION, "denoise", dwi, out, "--force", "--quiet", *arm.split()]
    image = open_image(dwi)  # the least window that has as many voxels as volumes, and 5 or more
    side = next(side for side in range(5, 99, 2) if side**3 >= image.shape[3])
    if arm == "mppca":
        return [sys.executable, "-c", _MPPCA, dwi, out, side // 2]
    mask = write_image(out.with_name("all.nii"), np.ones(image.shape[:3], bool), image.affine)
    window = "-ps", f"{side},{side},{side},-1", "-po", f"{side - 2},{side - 2},{side - 2},0"
    return [_PATCH_DENOISE, dwi, out, "--mask", mask, *window, "-m", "optimal-fro", "--cpu"]


def write_scan(path: Path, data: np.ndarray, table: Gradients) -> Path:
    """A series with its gradients beside it."""
    write_gradients(path, table)
    return write_image(path, data, np.diag([-2.0, 2, 2, 1]))


def read_scan(path: Path) -> tuple[np.ndarray, Gradients]:
    """The inverse of `write_scan`."""
    source = open_scan(fetched(path))
    return source.image.read(), source.gradients


def available(makers: Mapping[str, Callable[[], Made]]) -> Iterator[tuple[str, Made]]:
    """Each name and its case, less those whose public scan has not been fetched."""
    for name, make in makers.items():
        try:
            made = make()
        except MissingScanError as error:
            print(f"Left out {name}: {error}", file=sys.stderr)
        else:
            yield name, made


def denoised(arm: str, data: np.ndarray, table: Gradients, folder: Path) -> np.ndarray:
    """What an arm makes of a series. Ours keeps the floor, as the cases' references do."""
    arm = arm if arm in PEERS.values() else f"--no-rician {arm}"
    timed(command(arm, write_scan(folder / "dwi.nii", data, table), folder / "out.nii"))
    return open_image(folder / "out.nii").read()
