"""Time and memory, as whole processes beside dwidenoise. Run these on an idle machine."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nibabel as nib
import numpy as np

from benchmarks.cases import known
from benchmarks.running import (
    DATA,
    DIFUSION,
    RETEST,
    Cost,
    Rows,
    command,
    read_scan,
    timed,
    write_scan,
)
from pydra_difusion.evaluation.phantom import make_phantom
from pydra_difusion.scan.formats import open_image, write_image

_HEADER = ["Run", "Time over dwidenoise's", "Seconds", "Peak memory, GB"]
_AVX2 = {"ONEDNN_MAX_CPU_ISA": "AVX2"}  # which has no bfloat16
_TIMED_SHARE = 0.02
_ROUNDS = 5


def _row(name: str, cost: Cost, peer: Cost) -> list[str]:
    return [
        name,
        f"{cost.seconds / peer.seconds:#.2g}".rstrip("."),
        f"{cost.seconds:.1f}",
        f"{cost.gigabytes:.2f}",
    ]


def on_retest(folder: Path) -> Rows:
    """The real scan of 21 volumes."""
    dwi, out = write_scan(folder / "dwi.nii", *read_scan(RETEST)), folder / "out.nii"

    runs = {
        "dwidenoise": ("dwidenoise", {}),
        "`--preset fast`": ("--preset fast", {}),
        "`--preset fast`, held to AVX2": ("--preset fast", _AVX2),
        "default": ("", {}),
        "default, held to AVX2": ("", _AVX2),
    }
    rounds = [  # in turn, so that a slow spell of the machine falls on all alike
        [timed(command(arm, dwi, out), **environment) for arm, environment in runs.values()]
        for _ in range(_ROUNDS)
    ]
    medians = [sorted(costs)[_ROUNDS // 2] for costs in zip(*rounds, strict=True)]
    peer, cached = medians[0], command(f"--work-dir {folder / 'work'}", dwi, out)
    yield _HEADER
    for name, cost in zip(runs, medians, strict=True):
        yield _row(name, cost, peer)
    timed(cached)
    yield _row("default, again from the cache", timed(cached), peer)
    with ThreadPoolExecutor(2) as pool:
        both = pool.map(timed, [command("", dwi, folder / f"{n}.nii") for n in range(2)])
        yield _row("two defaults at once", max(both), peer)
    yield _row("`--method matched`", timed(command("--method matched", dwi, out)), peer)


def other_commands(folder: Path) -> Rows:
    """An evaluation of the same scan, the demo, and DIPY's MP-PCA."""
    dwi, out = write_scan(folder / "dwi.nii", *read_scan(RETEST)), folder / "out.nii"
    peer = timed(command("dwidenoise", dwi, out))
    yield _HEADER
    yield _row("dwidenoise", peer, peer)
    evaluate = ["evaluate", RETEST, "--preset", "fast", "--out", folder / "evaluation"]
    yield _row("`evaluate --preset fast`", timed([*DIFUSION, *evaluate]), peer)
    yield _row("`difusion demo`", timed([*DIFUSION, "demo", "--out", folder / "demo"]), peer)
    yield _row("DIPY MP-PCA", timed(command("mppca", dwi, out)), peer)


def on_hardi(folder: Path) -> Rows:
    """A phantom of the size of Stanford HARDI.

    dwidenoise does the same work in each voxel, so it is timed in a mask of a few, and scaled.
    """
    case = known(make_phantom({2000: 150}, 10, 20, (81, 106, 76), seed=7))
    dwi, out = write_scan(folder / "dwi.nii", case.data, case.table), folder / "out.nii"
    some = np.random.default_rng(0).random(case.data.shape[:3]) < _TIMED_SHARE
    idle, part = (
        timed([*command("dwidenoise", dwi, out), "-mask", mask])
        for mask in (
            write_image(folder / f"mask{n}.nii", some * n, open_image(dwi)) for n in range(2)
        )
    )
    peer = Cost(idle.seconds + (part.seconds - idle.seconds) / some.mean(), part.gigabytes)
    yield [*_HEADER, "Gain, dB"]
    yield [*_row("dwidenoise", peer, peer), ""]
    for name, environment in (("default", {}), ("the same, held to AVX2", _AVX2)):
        cost = timed(command("", dwi, out), **environment)
        yield [*_row(name, cost, peer), f"{case.judge(open_image(out).read())['gain, dB']:.1f}"]


def _of_hcp_size(path: Path, voxels: float) -> Path:
    """A coarse phantom on a fine grid, whose head shifts by about so many `voxels`."""
    coarse = make_phantom({1000: 90, 2000: 90, 3000: 90}, 18, 20, (49, 58, 49))
    large, rng = np.empty((145, 174, 145, 288), np.float32, order="F"), np.random.default_rng(0)
    for index, shift in enumerate(np.random.default_rng(1).normal(0, voxels, (288, 3))):
        clean = coarse.clean[..., index].repeat(3, 0).repeat(3, 1).repeat(3, 2)[:145, :, :145]
        clean = np.roll(clean, shift.round().astype(int), (0, 1, 2))
        real, imaginary = coarse.sigma * rng.standard_normal((2, *clean.shape), np.float32)
        large[..., index] = np.hypot(clean + real, imaginary)
    return write_scan(path, large, coarse.gradients)


def growth(folder: Path) -> Rows:
    """The default on larger and larger scans, still and moving."""
    data, table = read_scan(RETEST)
    philips = read_scan(DATA / "philips_32dir" / "dwi.nii.gz")
    scans = {
        "real scan": write_scan(folder / "one.nii", data, table),
        "ten times it": write_scan(folder / "ten.nii", np.tile(data, (1, 1, 10, 1)), table),
        "Philips, moving": write_scan(folder / "philips.nii", *philips),
        "HCP's size": _of_hcp_size(folder / "still.nii", 0),
        "HCP's size, moving": _of_hcp_size(folder / "moving.nii", 1),
    }
    yield ["Scan", "Shape", "Data, GB", "Seconds", "Peak memory, GB"]
    for name, dwi in scans.items():
        shape, cost = nib.load(dwi).shape, timed(command("", dwi, folder / "out.nii"))
        yield [
            name,
            "×".join(map(str, shape)),
            f"{4e-9 * np.prod(shape):.2f}",
            f"{cost.seconds:.0f}",
            f"{cost.gigabytes:.2f}",
        ]
