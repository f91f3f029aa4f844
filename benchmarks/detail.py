"""The trade between error removed and faint detail kept, beside dwidenoise's.

Single voxels of white matter get a small change of their tensor. It is shaped by the truth, or by a
second scan, so it owes nothing to the noise. Each denoiser runs, training included, on the scan
with and without it, and the share kept is how much of it is in the difference of the two results.
"""

import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from dipy.reconst.dti import design_matrix, from_lower_triangular, lower_triangular
from scipy import ndimage

from benchmarks.cases import CASES, Case, known, retest
from benchmarks.results import ROOT, load_results
from benchmarks.running import Rows, available, denoised
from pydra_difusion import Runtime, Settings
from pydra_difusion.evaluation.acquisition import Acquisition
from pydra_difusion.evaluation.phantom import make_phantom
from pydra_difusion.method import pipeline
from pydra_difusion.method.prepare.prepared import PreparedScan, prepare_scan
from pydra_difusion.report.canvas import COLOURS, grid
from pydra_difusion.scan.series import Scan, scan_from_arrays

DETAILS, EXTENTS = (0, 0.5, 0.7, 0.8, 0.9, 0.95), (3, 5, 7)
_SITES, _SPACING = 600, 4
_SLAB = np.s_[:, :, 20:44]
_CASES: dict[str, Callable[[], Case]] = {
    "real repeat": lambda: retest(part=_SLAB),
    "6 directions": CASES["6 directions"],
    "20 directions": lambda: known(make_phantom({1000: 20}, 1, 12, (64, 72, 24), seed=2)),
    "two shells": lambda: known(make_phantom({1000: 30, 2500: 30}, 4, 20, (56, 64, 20), seed=3)),
}
_DRAWN = ("6 directions", "20 directions", "two shells")


def _changed_axes(values: np.ndarray, axes: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """12% more diffusivity, a quarter less anisotropy, and a turn of 12°, by rising eigenvalue."""
    yield 1.12 * values, axes
    yield values + (values.mean(1, keepdims=True) - values) / 4, axes
    cos, sin = np.cos(np.radians(12)), np.sin(np.radians(12))
    yield values, axes @ [[1, 0, 0], [0, cos, sin], [0, -sin, cos]]


def faint_changes(case: Case) -> list[np.ndarray]:
    """What each kind adds to the scan, at voxels of its own."""
    assert case.reference is not None
    acquisition = Acquisition(np.eye(4), case.table)
    guide = ndimage.gaussian_filter(case.reference, (0.6, 0.6, 0.6, 0)).clip(1)
    lattice = np.zeros(guide.shape[:3], bool)
    lattice[::_SPACING, ::_SPACING, ::_SPACING] = lattice[2::_SPACING, 2::_SPACING, 2::_SPACING] = 1
    places = np.random.default_rng(0).permutation(np.argwhere(lattice & case.white_matter))[:_SITES]
    design = design_matrix(acquisition.gtab(np.arange(guide.shape[3])))
    fit = np.linalg.lstsq(design, np.log(guide[*places.T]).T)[0].T
    changes = []
    for kind, (values, axes) in enumerate(
        _changed_axes(*np.linalg.eigh(from_lower_triangular(fit)))
    ):
        tensors = lower_triangular(axes * values[:, None] @ axes.swapaxes(1, 2))
        added = np.exp(np.c_[tensors, fit[:, 6]] @ design.T) - np.exp(fit @ design.T)
        changes.append(np.zeros_like(case.data))
        changes[-1][*places[kind::3].T] = added[kind::3]
    return changes


def _ours(case: Case, data: np.ndarray) -> Iterator[tuple[np.ndarray, str]]:
    """The result at each `detail`, and the share that the run reports."""

    def scan() -> Scan:
        return scan_from_arrays(data, case.table.bvals, case.table.bvecs, None, 2, 50)

    measured = prepare_scan(scan(), Runtime())
    model = pipeline.train_model([lambda: measured], Settings(), Runtime())
    for detail in DETAILS:
        each = PreparedScan.of(scan(), measured.noise, measured.motion)
        told = pipeline.apply_model(each, model, Settings(detail=detail), Runtime()).applied.detail
        yield each.result(as_complex=False), f"{told.kept:.2f}" if told else ""


def _arms(case: Case, data: np.ndarray, folder: Path) -> Iterator[tuple[str, np.ndarray, str]]:
    for detail, (out, told) in zip(DETAILS, _ours(case, data), strict=True):
        yield (
            f"`--detail {detail}`" + " (default)" * (detail == Settings().recipe.detail),
            out,
            told,
        )
    usual = next(side for side in (3, 5, 7, 9) if side**3 >= data.shape[3])
    for extent in EXTENTS:
        out = denoised(f"dwidenoise -extent {extent}", data, case.table, folder)
        yield f"`dwidenoise -extent {extent}`" + " (its default)" * (extent == usual), out, ""


def trade(folder: Path) -> Rows:
    """Each case at each `detail`, and by dwidenoise at each extent."""
    warnings.simplefilter("ignore")
    kinds = ["Of diffusivity", "Of anisotropy", "Of direction"]
    yield ["Case", "Run", "Error removed, dB", "Detail kept", "As reported", *kinds]
    for name, case in available(_CASES):
        changes = faint_changes(case)
        both = (
            _arms(case, data, folder) for data in (case.data, (case.data + sum(changes)).clip(0))
        )
        for (arm, out, told), (_, changed, _) in zip(*both, strict=True):
            kept = [np.sum((changed - out) * each) / np.sum(each**2) for each in changes]
            gain = case.judge(out)["gain, dB"]
            yield [
                name,
                arm,
                f"{gain:.1f}",
                f"{np.mean(kept):.2f}",
                told,
                *map("{:.2f}".format, kept),
            ]


def draw_trade() -> None:
    """The README's picture, from the recorded figures of the phantoms."""
    rows = load_results()["detail"]["rows"]
    figure, (panels,) = grid(1, len(_DRAWN), (3.5, 3.2))
    for panel, case in zip(panels, _DRAWN, strict=True):
        for name, word, colour in (("ours", "--detail", 1), ("dwidenoise", "-extent", 5)):
            ours = [row for row in rows if row[0] == case and word in row[1]]
            points = [(float(row[3]), float(row[2])) for row in ours]
            style = "o-" if name == "ours" else "s:"
            panel.plot(
                *zip(*points, strict=True), style, color=COLOURS[colour], label=f"{name}, by {word}"
            )
            for row, point in zip(ours, points, strict=True):
                if "default" in row[1]:
                    panel.plot(*point, "o", markersize=13, fillstyle="none", color=COLOURS[colour])
        panel.set(
            title=f"Phantom, {case}", xlabel="faint detail kept", xlim=(0.1, 1.03), ylim=(0, 14)
        )
    panels[0].set_ylabel("error removed, dB")
    panels[-1].legend(loc="lower left", frameon=False, title="a ring marks the default")
    figure.savefig(ROOT / "docs" / "trade.png", dpi=100)
