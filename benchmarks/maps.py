"""What each denoiser is worth in the maps, and what it keeps of faint changes and of crossings.

The faint changes are those of ``difusion evaluate``. They are shaped by the truth, or by a second
scan, so they owe nothing to the noise. Each denoiser runs anew with them, training included.
"""

import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from benchmarks.cases import Case, known, retest
from benchmarks.results import ROOT, load_results
from benchmarks.running import PEERS, Rows, available, denoised
from pydra_difusion import Runtime, Settings
from pydra_difusion.evaluation import worth
from pydra_difusion.evaluation.acquisition import Acquisition
from pydra_difusion.evaluation.control import blur, harmonic_fit
from pydra_difusion.evaluation.crossings import beyond_tensor, crossings_found
from pydra_difusion.evaluation.detail import detail_kept
from pydra_difusion.evaluation.phantom import make_phantom
from pydra_difusion.evaluation.planting import make_lesions
from pydra_difusion.method import pipeline
from pydra_difusion.method.prepare.prepared import PreparedScan, prepare_scan
from pydra_difusion.report.canvas import COLOURS, grid
from pydra_difusion.scan.series import Scan, scan_from_arrays

_DETAILS = {"`--detail 0`": 0, "`--detail 0.5`": 0.5, "default": 0.7, "`--detail 0.9`": 0.9}
_BLUR = 0.42  # voxels: it keeps about as much of one voxel as the default does
_REAL = "real repeat"
_CASES: dict[str, Callable[[], Case]] = {
    _REAL: lambda: retest(part=np.s_[:, :, 20:44]),
    "6 directions": lambda: known(make_phantom({1000: 6}, 1, seed=1), floor=False),
    "30 directions": lambda: known(make_phantom({1000: 30}, 2, 12, seed=2), floor=False),
    "two shells": lambda: known(
        make_phantom({1000: 30, 2500: 30}, 4, 20, (56, 64, 20), seed=3), floor=False
    ),
}
_WORTH = {"fa": "Worth in scans: FA", "md": "MD", "direction": "Direction"}


def _arms(case: Case, data: np.ndarray, folder: Path) -> Iterator[tuple[str, np.ndarray]]:
    def scan() -> Scan:
        return scan_from_arrays(data, case.table.bvals, case.table.bvecs, None, 2, 50)

    yield "raw", data
    measured = prepare_scan(scan(), Runtime())
    model = pipeline.train_model([lambda: measured], Settings(), Runtime())
    for name, detail in _DETAILS.items():
        each = PreparedScan.of(scan(), measured.noise, measured.motion)
        pipeline.apply_model(each, model, Settings(detail=detail), Runtime())
        yield name, each.result(as_complex=False)
    for name, peer in PEERS.items():
        yield name, denoised(peer, data, case.table, folder)
    yield f"blur of {_BLUR} voxels", blur(data, _BLUR, np.ones(3))
    yield "harmonic fit", harmonic_fit(data, case.table)


def _crossings(name: str, case: Case, out: np.ndarray, acquisition: Acquisition) -> str:
    """Of a phantom the share found, and of the real scan the share kept beyond the tensor."""
    assert case.reference is not None
    if acquisition.order(acquisition.main_shell) < 4:
        return ""
    if name == _REAL:
        shared = beyond_tensor(case.reference[case.white_matter], acquisition)
        kept, whole = (np.vdot(each[case.white_matter], shared) for each in (out, case.data))
        return f"{kept / whole:z.2f}"
    tissue = case.reference[..., 0] > case.reference[case.white_matter][:, 0].min()
    true, fa = case.reference[tissue], acquisition.fit_tensor(case.reference[tissue]).fa
    found = crossings_found(out[tissue][fa > 0.3], true[fa > 0.3], true[fa > 0.7], acquisition)
    return f"{found['found']:.2f}"


def compare(folder: Path) -> Rows:
    """Each case at each `detail`, by the peers, and by the two controls."""
    warnings.simplefilter("ignore")
    yield ["Case", "Run", *_WORTH.values(), "Lesion kept: 1 voxel", "3³ voxels", "Crossings"]
    for name, case in available(_CASES):
        assert case.reference is not None
        assert case.white_matter is not None
        acquisition, white = Acquisition(np.eye(4), case.table), case.white_matter
        lesions = make_lesions(case.reference, acquisition, white)
        planted = abs(case.data + lesions.as_series(case.data.shape))
        judge = worth.against_repeat if name == _REAL else worth.against_reference
        runs = (_arms(case, data, folder) for data in (case.data, planted))
        for (arm, out), (_, changed) in zip(*runs, strict=True):
            scans = judge(out[white], case.data[white], case.reference[white], acquisition)
            kept = detail_kept((changed - out)[*lesions.places.T], lesions, acquisition)
            yield [
                name,
                arm,
                *(f"{scans[key]:.1f}" for key in _WORTH),
                *(f"{kept[side]['kept']:.2f}" for side in ("side_1", "side_3")),
                _crossings(name, case, out, acquisition),
            ]


def draw_trade() -> None:
    """The picture of worth against detail, from the recorded figures of the phantoms."""
    rows, cases = load_results()["maps"]["rows"], [name for name in _CASES if name != _REAL]
    figure, (panels,) = grid(1, len(cases), (3.5, 3.2))
    for panel, case in zip(panels, cases, strict=True):
        points = {row[1]: (float(row[5]), float(row[2])) for row in rows if row[0] == case}
        ours = np.transpose([points[name] for name in _DETAILS])
        panel.plot(*ours, "o-", color=COLOURS[1], label="ours, by --detail")
        panel.plot(*points["default"], "o", markersize=13, fillstyle="none", color=COLOURS[1])
        others = [name for name in points if name not in _DETAILS and name != "harmonic fit"]
        for name, marker, colour in zip(others, "xs^D", (0, 5, 2, 3), strict=True):
            panel.plot(*points[name], marker, color=COLOURS[colour], label=name)
        panel.set(title=f"Phantom, {case}", xlabel="share kept of a one-voxel change")
        panel.set(xlim=(0, 1.05), ylim=(0, None))
    panels[0].set_ylabel("worth for FA, in averaged scans")
    panels[-1].legend(loc="lower left", frameon=False, title="a ring marks the default")
    figure.savefig(ROOT / "docs" / "trade.png", dpi=100)
