"""The figures of the paper's experiments."""

from collections.abc import Mapping, Sequence
from textwrap import fill

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

from pydra_difusion.evaluation.experiments.illustration import Illustration
from pydra_difusion.evaluation.metrics import MODELS, Arms, lookup
from pydra_difusion.report.canvas import COLOURS, grid, show

_COLUMNS = 6


def sheet(
    columns: Mapping[str, Sequence[np.ndarray]],
    scales: Sequence[tuple[float, float]],
    aspect: float = 1,
) -> Figure:
    """Named stacks of planes, side by side. The planes of one row share one of the `scales`."""
    blocks, depth = -(-len(columns) // _COLUMNS), len(scales)
    across = -(-len(columns) // blocks)
    width, height = next(iter(columns.values()))[0].shape
    tall = float(np.clip(aspect * height / width, 0.3, 3))
    figure, axes = grid(blocks * depth, across, (1.75, 1.7 * tall + 0.45 / depth))
    for panel in axes.ravel():
        panel.set_axis_off()
    for place, (name, planes) in enumerate(columns.items()):
        block, column = divmod(place, across)
        stack = axes[block * depth : (block + 1) * depth, column]
        for panel, plane, (low, high) in zip(stack, planes, scales, strict=True):
            show(panel, plane, aspect, vmin=low, vmax=high)
        stack[0].set_title(fill(name, 22), fontsize=9)
    return figure


def with_residuals(raw: np.ndarray, planes: Mapping[str, np.ndarray], aspect: float) -> Figure:
    """Each plane, and below it what was removed from `raw`, at twice the contrast."""
    top = float(np.percentile(abs(raw), 99.5)) or 1.0
    columns = {name: (plane, raw - plane) for name, plane in planes.items()}
    return sheet(columns, [(0, top), (-top / 4, top / 4)], aspect)


def distributions(panels: Mapping[str, Mapping[str, Sequence[float]]]) -> Figure:
    """For each title a panel, with each run's median, quartiles, and 5th and 95th percentiles."""
    runs = list(next(iter(panels.values())))
    figure, (axes,) = grid(1, len(panels), (3.5, 1 + 0.25 * len(runs)))
    for panel, (title, values) in zip(axes, panels.items(), strict=True):
        for row, each in enumerate(values.values()):
            if len(each):
                low, first, median, third, high = np.percentile(each, (5, 25, 50, 75, 95))
                panel.hlines([row, row], [low, first], [high, third], COLOURS[1], linewidths=[1, 6])
                panel.plot(median, row, "|", color="black", markersize=9)
        panel.set_yticks(range(len(runs)), runs if panel is axes[0] else [""] * len(runs))
        panel.set_title(title, fontsize=11)
        panel.set_ylim(len(runs) - 0.5, -0.5)
    return figure


def predictions(arms: Arms) -> Figure | None:
    """Each run's signal in the callosum, against what the models of its other volumes predict."""
    path = "model_fit.callosum.{}.self.detail"
    if not any(lookup(arm, path.format(model)) for arm in arms.values() for model in MODELS):
        return None
    rows = -(-len(arms) // _COLUMNS)
    figure, axes = grid(rows, -(-len(arms) // rows), (1.75, 1.9))
    for panel, (name, arm) in zip(axes.ravel(), arms.items(), strict=False):
        for model, colour in zip(MODELS, COLOURS[1:], strict=False):
            if points := lookup(arm, path.format(model)):
                both = points["measured"], points["predicted"]
                panel.plot(*both, ".", ms=2, alpha=0.5, color=colour, label=model.upper())
        start = min(panel.get_xlim())
        panel.axline((start, start), slope=1, color="black", linewidth=0.6)
        panel.set_title(name, fontsize=9)
        panel.tick_params(labelsize=7)
    for spare in axes.ravel()[len(arms) :]:
        spare.set_axis_off()
    axes[0, 0].legend(frameon=False, fontsize=7, markerscale=3)
    figure.supxlabel("signal", fontsize=10)
    figure.supylabel("predicted", fontsize=10)
    return figure


def fusion(shown: Illustration) -> Figure:
    """The fused image at a few steps."""
    figure, (axes,) = grid(1, len(shown.fused), (2.1, 2.6))
    for panel, (t, plane) in zip(axes, shown.fused.items(), strict=True):
        show(panel, plane.T, 1, f"t = {t}", vmin=-1, vmax=1)
    return figure


def noise_and_stop(shown: Illustration) -> Figure:
    """The distribution of ξ, b_x of each slice, and d_x along the chain."""
    figure, ((noise, b_x, d_x),) = grid(1, 3, (3.5, 3))
    density, values, _ = noise.hist(shown.xi, 61, density=True, log=True, color=COLOURS[1])
    noise.plot(values, stats.norm.pdf(values, 0, shown.xi.std()), color="black")
    noise.set(xlabel="ξ", ylabel="density", ylim=(density[density > 0].min() / 2, None))
    b_x.plot(shown.b_x, "o", markersize=3, color=COLOURS[1])
    b_x.set(xlabel="slice", ylabel="$b_x$", yscale="log" if shown.b_x.max() > 20 else "linear")
    for colour, (index, distances) in zip(COLOURS[1:], shown.d_x.items(), strict=False):
        d_x.plot(shown.steps, distances, color=colour, label=f"slice {index}")
    d_x.set(xlabel="step t", ylabel="$d_x$", ylim=(0, 1.2 * np.max(list(shown.d_x.values()))))
    d_x.invert_xaxis()
    d_x.legend(frameon=False)
    return figure
