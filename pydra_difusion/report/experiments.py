"""The page of the paper's experiments."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from pydra_difusion.evaluation.experiments.illustration import Illustration
from pydra_difusion.report.canvas import COLOURS, grid, show
from pydra_difusion.report.experiment_tables import Section
from pydra_difusion.report.page import render


def experiments_page(scale: str, sections: Sequence[Section], shown: Illustration) -> str:
    """`scale` says on what, and at what size, the experiments were run."""
    return render(
        "experiments.html",
        title="The experiments of Di-Fusion",
        scale=scale,
        sections=sections,
        fusion=_fusion(shown),
        curves=_curves(shown),
    )


def _fusion(shown: Illustration) -> Figure:
    figure, (axes,) = grid(1, len(shown.fused), (2.1, 2.6))
    for panel, (t, plane) in zip(axes, shown.fused.items(), strict=True):
        show(panel, plane.T, 1, f"t = {t}", vmin=-1, vmax=1)
    return figure


def _curves(shown: Illustration) -> Figure:
    figure, ((noise, b_x, d_x),) = grid(1, 3, (3.5, 3))
    density, values, _ = noise.hist(shown.xi, 61, density=True, log=True, color=COLOURS[1])
    noise.plot(values, stats.norm.pdf(values, 0, shown.xi.std()), color="black")
    noise.set(xlabel="ξ", ylabel="density", ylim=(density[density > 0].min() / 2, None))
    b_x.semilogy(shown.b_x, "o", markersize=3, color=COLOURS[1])
    b_x.set(xlabel="slice", ylabel="$b_x$")
    for colour, (index, distances) in zip(COLOURS[1:], shown.d_x.items(), strict=False):
        d_x.plot(shown.steps, distances, color=colour, label=f"slice {index}")
    d_x.set(xlabel="step t", ylabel="$d_x$", ylim=(0, 1.2 * np.max(list(shown.d_x.values()))))
    d_x.invert_xaxis()
    d_x.legend(frameon=False)
    return figure
