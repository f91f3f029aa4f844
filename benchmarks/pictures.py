"""The pictures in the docs. They show the phantom, so that no real scan is passed on."""

from pathlib import Path

import numpy as np

from benchmarks.cases import known
from benchmarks.running import ROOT, Rows, denoised
from pydra_difusion.evaluation.acquisition import Acquisition
from pydra_difusion.evaluation.phantom import make_phantom
from pydra_difusion.evaluation.tensor_maps import tensor_maps
from pydra_difusion.report.canvas import COLOURS, grid, show

_STRENGTHS = (0, 0.25, 0.5, 0.75, 0.9, 1, 1.02, 1.05, 1.1)


def draw(folder: Path) -> Rows:
    """The README's picture, and the effect of CSNR."""
    phantom = make_phantom({1000: 20}, snr=10, shape=(80, 92, 16))
    case, work, z = known(phantom), f"--work-dir {folder / 'work'}", 9
    results = {
        csnr: denoised(f"{work} --csnr {csnr}", case.data, case.table, folder)
        for csnr in _STRENGTHS
    }

    figure, (panels,) = grid(1, 5, (2.2, 2.75))
    raw, out, top = phantom.noisy[:, :, z, 4], results[1][:, :, z, 4], 1000
    show(panels[0], raw, 1, "raw", vmin=0, vmax=top)
    show(panels[1], out, 1, "denoised", vmin=0, vmax=top)
    show(panels[2], raw - out, 1, "residual", vmin=-top / 3, vmax=top / 3)
    for panel, name, data in zip(
        panels[3:], ("raw", "denoised"), (phantom.noisy, results[1]), strict=True
    ):
        colour = tensor_maps(data, Acquisition(phantom.affine, case.table), phantom.brain)[
            "colour_fa"
        ]
        show(panel, (1.3 * colour[:, :, z]).clip(0, 1), 1, f"colour FA, {name}")
    figure.savefig(ROOT / "docs" / "overview.png", dpi=100)

    figures = [case.judge(data) for data in results.values()]
    curves = {
        "removed, over σ": [
            np.std((case.data - data)[phantom.brain]) / phantom.sigma for data in results.values()
        ],
        **{name: [found[name] for found in figures] for name in ("gain, dB", "contrast kept")},
    }
    figure, (panels,) = grid(1, 3, (3.3, 2.5))
    for panel, (name, values) in zip(panels, curves.items(), strict=True):
        panel.plot(_STRENGTHS, values, "o-", markersize=4, color=COLOURS[1])
        panel.axvline(1, color=COLOURS[0], linewidth=0.7)
        panel.set(xlabel="CSNR", title=name)
    figure.savefig(ROOT / "docs" / "csnr.png", dpi=100)
    yield ["CSNR", *curves]
    for csnr, *values in zip(_STRENGTHS, *curves.values(), strict=True):
        yield [str(csnr), *(f"{value:.3f}" for value in values)]
