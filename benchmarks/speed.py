"""Time and memory, as whole processes beside the peers. Run these on an idle machine."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np

from benchmarks.cases import known
from benchmarks.running import (
    RETEST,
    Cost,
    Rows,
    command,
    medians,
    read_scan,
    timed,
    write_scan,
)
from pydra_difusion import Runtime
from pydra_difusion.evaluation.phantom import Phantom, make_phantom
from pydra_difusion.method.training.device import choose_compute
from pydra_difusion.scan.formats import open_image

_HEADER = ["Run", "Time over patch-denoise's", "Seconds", "Peak memory, GB"]
_AVX2 = {"ONEDNN_MAX_CPU_ISA": "AVX2"}  # which has no bfloat16
_PEER = "patch-denoise"  # the fastest
_SLABS = 7, 11  # slices


def _row(name: str, cost: Cost, peer: Cost) -> list[str]:
    return [
        name,
        f"{cost.seconds / peer.seconds:#.2g}".rstrip("."),
        f"{cost.seconds:.1f}",
        f"{cost.gigabytes:.2f}",
    ]


def _on_each_cpu(name: str, arm: str) -> dict[str, tuple[str, dict[str, str]]]:
    """An arm as it is, and if this CPU has bfloat16, also as it is on one that has not."""
    held = {f"{name}, held to AVX2": (arm, _AVX2)} if choose_compute(Runtime()).mixed else {}
    return {name: (arm, {}), **held}


def on_retest(folder: Path) -> Rows:
    """The real scan of 21 volumes."""
    dwi, out = write_scan(folder / "dwi.nii", *read_scan(RETEST)), folder / "out.nii"

    runs = {
        _PEER: (_PEER, {}),
        **_on_each_cpu("`--preset fast`", "--preset fast"),
        **_on_each_cpu("default", ""),
    }
    costs = medians(partial(timed, command(arm, dwi, out), **env) for arm, env in runs.values())
    peer, cached = costs[0], command(f"--work-dir {folder / 'work'}", dwi, out)
    yield _HEADER
    for name, cost in zip(runs, costs, strict=True):
        yield _row(name, cost, peer)
    yield _row("MP-PCA", timed(command("mppca", dwi, out)), peer)
    timed(cached)
    yield _row("default, again from the cache", timed(cached), peer)
    with ThreadPoolExecutor(2) as pool:
        both = pool.map(timed, [command("", dwi, folder / f"{n}.nii") for n in range(2)])
        yield _row("two defaults at once", max(both), peer)
    yield _row("`--method matched`", timed(command("--method matched", dwi, out)), peer)


def hardi_phantom() -> Phantom:
    """A phantom with the grid and the protocol of Stanford HARDI."""
    return make_phantom({2000: 150}, 10, 20, (81, 106, 76), seed=7)


def on_hardi(folder: Path) -> Rows:
    """A phantom of the size of Stanford HARDI. The peer is timed on a slab of it, and scaled."""
    case = known(hardi_phantom(), floor=False)
    dwi, out = write_scan(folder / "dwi.nii", case.data, case.table), folder / "out.nii"
    runs = []
    for slices in _SLABS:
        slab = write_scan(
            folder / f"slab{slices}.nii", case.data[:, :, 30 : 30 + slices], case.table
        )
        runs.append(lambda slab=slab: timed(command(_PEER, slab, out)))
    arms = _on_each_cpu("default", "")
    outs = [folder / f"out{n}.nii" for n in range(len(arms))]
    for (arm, environment), path in zip(arms.values(), outs, strict=True):
        runs.append(partial(timed, command(arm, dwi, path), **environment))
    thin, thick, *costs = medians(runs)
    a_slice = (thick.seconds - thin.seconds) / (_SLABS[1] - _SLABS[0])
    peer = Cost(thick.seconds + a_slice * (case.data.shape[2] - _SLABS[1]), np.nan)
    yield [*_HEADER, "Gain, dB"]
    yield [*_row(_PEER, peer, peer)[:-1], "", ""]
    for name, cost, path in zip(arms, costs, outs, strict=True):
        yield [*_row(name, cost, peer), f"{case.judge(open_image(path).read())['gain, dB']:.1f}"]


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
    scans = {
        "real scan": write_scan(folder / "one.nii", data, table),
        "ten times it": write_scan(folder / "ten.nii", np.tile(data, (1, 1, 10, 1)), table),
        "HCP's size": _of_hcp_size(folder / "still.nii", 0),
        "HCP's size, moving": _of_hcp_size(folder / "moving.nii", 1),
    }
    yield ["Scan", "Shape", "Data, GB", "Seconds", "Peak memory, GB"]
    runs = (partial(timed, command("", dwi, folder / "out.nii")) for dwi in scans.values())
    for (name, dwi), cost in zip(scans.items(), medians(runs), strict=True):
        shape = nib.load(dwi).shape
        yield [
            name,
            "×".join(map(str, shape)),
            f"{4e-9 * np.prod(shape):.2f}",
            f"{cost.seconds:.0f}",
            f"{cost.gigabytes:.2f}",
        ]
