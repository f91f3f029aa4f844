"""The figures of the paper's experiments."""

import math
from collections.abc import Mapping, Sequence
from textwrap import fill
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy import stats

from paper_experiments.illustration import Illustration
from pydra_difusion.evaluation.metrics import MODELS, Arms, lookup
from pydra_difusion.report.canvas import COLOURS, grid, show, wrapped_grid
from pydra_difusion.support.files import Json

_COLUMNS = 6


def sheet(
    columns: Mapping[str, Sequence[np.ndarray]],
    ranges: Sequence[tuple[float, float]],
    aspect: float = 1,
) -> Figure:
    """Draw named stacks of planes side by side. The planes of a row share one of the `ranges`."""
    depth = len(ranges)
    blocks = math.ceil(len(columns) / _COLUMNS)
    width, height = next(iter(columns.values()))[0].shape
    size = 1.75, 1.7 * np.clip(aspect * height / width, 0.3, 3) + 0.45 / depth
    figure, axes = grid(blocks * depth, math.ceil(len(columns) / blocks), size)
    for panel in axes.flat:
        panel.set_axis_off()
    stacks = np.hstack(np.split(axes, blocks)).T
    for stack, (name, planes) in zip(stacks, columns.items(), strict=False):
        for panel, plane, (low, high) in zip(stack, planes, ranges, strict=True):
            show(panel, plane, aspect, vmin=low, vmax=high)
        stack[0].set_title(fill(name, 22), fontsize=9)
    return figure


def distributions(panels: Mapping[str, Mapping[str, Sequence[float]]]) -> Figure:
    """Draw a panel a title, with each run's median, quartiles, and 5th and 95th percentiles."""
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
    """Plot each run's cross-validated predictions against its signal, in the callosum."""
    path = "model_fit.callosum.{}.self.detail"
    if not any(lookup(arm, path.format(model)) for arm in arms.values() for model in MODELS):
        return None
    rows = math.ceil(len(arms) / _COLUMNS)
    figure, panels = wrapped_grid(len(arms), (1.75, 1.9), math.ceil(len(arms) / rows))
    for panel, (name, arm) in zip(panels, arms.items(), strict=True):
        for model, colour in zip(MODELS, COLOURS[1:], strict=False):
            if points := lookup(arm, path.format(model)):
                plot_predictions(panel, points, ms=2, color=colour, label=model.upper())
        plot_identity(panel)
        panel.set_title(name, fontsize=9)
        panel.tick_params(labelsize=7)
    panels[0].legend(frameon=False, fontsize=7, markerscale=3)
    figure.supxlabel("signal", fontsize=10)
    figure.supylabel("predicted", fontsize=10)
    return figure


def fusion(illustration: Illustration) -> Figure:
    """Draw the fused image at a few steps."""
    figure, (axes,) = grid(1, len(illustration.fused), (2.1, 2.6))
    for panel, (t, plane) in zip(axes, illustration.fused.items(), strict=True):
        show(panel, plane.T, 1, f"t = {t}", vmin=-1, vmax=1)
    return figure


def noise_and_stop(illustration: Illustration) -> Figure:
    """Plot the distribution of ξ, b_x of each slice, and d_x along the chain."""
    figure, ((noise, b_x, d_x),) = grid(1, 3, (3.5, 3))
    density, values, _ = noise.hist(illustration.xi, 61, density=True, log=True, color=COLOURS[1])
    noise.plot(values, stats.norm.pdf(values, 0, illustration.xi.std()), color="black")
    noise.set(xlabel="ξ", ylabel="density", ylim=(density[density > 0].min() / 2, None))
    b_x.plot(illustration.b_x, "o", markersize=3, color=COLOURS[1])
    b_x.set(
        xlabel="slice", ylabel="$b_x$", yscale="log" if illustration.b_x.max() > 20 else "linear"
    )
    for colour, (index, distances) in zip(COLOURS[1:], illustration.d_x.items(), strict=False):
        d_x.plot(illustration.steps, distances, color=colour, label=f"slice {index}")
    d_x.set(
        xlabel="step t", ylabel="$d_x$", ylim=(0, 1.2 * np.max(list(illustration.d_x.values())))
    )
    d_x.invert_xaxis()
    d_x.legend(frameon=False)
    return figure


def plot_predictions(axes: Axes, points: Json, **style: Any) -> None:
    """Scatter the predicted against the measured signal of one model fit."""
    axes.plot(points["measured"], points["predicted"], ".", alpha=0.5, **style)


def plot_identity(axes: Axes) -> None:
    """Draw the line y = x."""
    start = min(axes.get_xlim())
    axes.axline((start, start), slope=1, color="black", linewidth=0.6)
