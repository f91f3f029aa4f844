"""The pictures in the docs. They show the phantom, so that no real scan is passed on."""

from pathlib import Path

from benchmarks.results import ROOT
from benchmarks.running import Rows, denoised
from pydra_difusion.evaluation.acquisition import Acquisition
from pydra_difusion.evaluation.phantom import make_phantom
from pydra_difusion.evaluation.tensor_maps import tensor_maps
from pydra_difusion.report.canvas import grid, show


def draw(folder: Path) -> Rows:
    """A slice before and after. It gives no table."""
    phantom = make_phantom({1000: 20}, snr=10, shape=(80, 92, 16))
    table, z = phantom.gradients, 9
    result = denoised("", phantom.noisy, table, folder)

    figure, (panels,) = grid(1, 5, (2.2, 2.75))
    raw, out, top = phantom.noisy[:, :, z, 4], result[:, :, z, 4], 1000
    show(panels[0], raw, 1, "raw", vmin=0, vmax=top)
    show(panels[1], out, 1, "denoised", vmin=0, vmax=top)
    show(panels[2], raw - out, 1, "residual", vmin=-top / 3, vmax=top / 3)
    for panel, name, data in zip(
        panels[3:], ("raw", "denoised"), (phantom.noisy, result), strict=True
    ):
        colour = tensor_maps(data, Acquisition(phantom.affine, table), phantom.brain)["colour_fa"]
        show(panel, (1.3 * colour[:, :, z]).clip(0, 1), 1, f"colour FA, {name}")
    figure.savefig(ROOT / "docs" / "overview.png", dpi=100)
    yield from ()
