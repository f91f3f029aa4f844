"""The README's picture. It shows the phantom, so that no real scan is passed on."""

from pathlib import Path

from benchmarks.results import ROOT
from benchmarks.running import Rows, command, timed, write_scan
from pydra_difusion.evaluation.acquisition import Acquisition
from pydra_difusion.evaluation.phantom import make_phantom
from pydra_difusion.evaluation.tensor_maps import tensor_maps
from pydra_difusion.report.canvas import grid, show
from pydra_difusion.scan.formats import open_image

_ARMS = {"MP-PCA (DIPY)": "mppca", "ours, default": "", "ours, --detail 0.5": "--detail 0.5"}
_SLICE = 9
_VOLUME = 4


def draw(folder: Path) -> Rows:
    """Draw a DWI and its FA: raw, from MP-PCA, from ours, and without noise. It gives no table."""
    phantom = make_phantom({1000: 20}, snr=10, shape=(80, 92, 16))
    dwi = write_scan(folder / "dwi.nii", phantom.noisy, phantom.gradients)
    series = {"raw": phantom.noisy}
    for name, arm in _ARMS.items():
        out = folder / f"arm{len(series)}.nii"
        timed(command(arm, dwi, out))
        series[name] = open_image(out).read()
    series["truth"] = phantom.clean

    acquisition = Acquisition(phantom.affine, phantom.gradients)
    figure, panels = grid(2, len(series), (2.2, 2.6))
    for (above, below), (name, data) in zip(panels.T, series.items(), strict=True):
        fa = tensor_maps(data, acquisition, phantom.brain)["fa"]
        show(above, data[:, :, _SLICE, _VOLUME], 1, name, vmin=0, vmax=1000)
        show(below, fa[:, :, _SLICE], 1, vmin=0, vmax=1)
    for panel, name in zip(panels[:, 0], ("DWI", "FA"), strict=True):
        panel.text(0.03, 0.97, name, color="white", va="top", transform=panel.transAxes)
    figure.savefig(ROOT / "docs" / "overview.png", dpi=100)
    yield from ()
