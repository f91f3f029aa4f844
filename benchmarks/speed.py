"""Time and memory, as whole processes beside dwidenoise. Run these on an idle machine."""

from pathlib import Path

import nibabel as nib
import numpy as np

from benchmarks.cases import known
from benchmarks.running import RETEST, Cost, Rows, command, read_scan, timed, write_scan
from pydra_difusion.evaluation.phantom import make_phantom
from pydra_difusion.scan.formats import open_image

_HEADER = ["Run", "Time over dwidenoise's", "Seconds", "Peak memory, GB"]


def _row(name: str, cost: Cost, peer: Cost) -> list[str]:
    return [
        name,
        f"{cost.seconds / peer.seconds:.2g}",
        f"{cost.seconds:.1f}",
        f"{cost.gigabytes:.2f}",
    ]


def on_retest(folder: Path) -> Rows:
    """The real scan of 21 volumes."""
    dwi, out = write_scan(folder / "dwi.nii", *read_scan(RETEST)), folder / "out.nii"
    peer = min(timed(command("dwidenoise", dwi, out)) for _ in range(2))
    cache = f"--work-dir {folder / 'work'}"
    yield _HEADER
    yield _row("dwidenoise", peer, peer)
    yield _row(
        "`--preset fast`", min(timed(command("--preset fast", dwi, out)) for _ in range(2)), peer
    )
    for name, arm in (
        ("default", cache),
        ("default, again from the cache", cache),
        ("`--method paper`", "--method paper"),
    ):
        yield _row(name, timed(command(arm, dwi, out)), peer)
    yield _row(
        "default, held to AVX2 (no bfloat16)",
        timed(command("", dwi, out), ONEDNN_MAX_CPU_ISA="AVX2"),
        peer,
    )


def on_hardi(folder: Path) -> Rows:
    """A phantom of the size of Stanford HARDI."""
    case = known(make_phantom({2000: 150}, 10, 20, (81, 106, 76), seed=7))
    dwi, costs = write_scan(folder / "dwi.nii", case.data, case.table), {}
    arms = {"default": "", "dwidenoise": "dwidenoise"}
    for name, arm in arms.items():
        costs[name] = timed(command(arm, dwi, folder / f"{name}.nii"))
    yield [*_HEADER, "Gain, dB"]
    for name in reversed(arms):
        gain = case.judge(open_image(folder / f"{name}.nii").read())["gain, dB"]
        yield [*_row(name, costs[name], costs["dwidenoise"]), f"{gain:.1f}"]


def growth(folder: Path) -> Rows:
    """The default on the real scan, on ten of it stacked, and on a phantom of HCP's size."""
    data, table = read_scan(RETEST)
    scans = {"real scan": write_scan(folder / "one.nii", data, table)}
    scans["ten times it"] = write_scan(folder / "ten.nii", np.tile(data, (1, 1, 10, 1)), table)
    coarse = make_phantom({1000: 90, 2000: 90, 3000: 90}, 18, 20, (49, 58, 49))
    large, rng = np.empty((145, 174, 145, 288), np.float32, order="F"), np.random.default_rng(0)
    for index in range(288):
        clean = coarse.clean[..., index].repeat(3, 0).repeat(3, 1).repeat(3, 2)[:145, :, :145]
        real, imaginary = coarse.sigma * rng.standard_normal((2, *clean.shape), np.float32)
        large[..., index] = np.hypot(clean + real, imaginary)
    scans["HCP's size"] = write_scan(folder / "hcp.nii", large, coarse.gradients)
    del large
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
