"""Plots of the training loss, the stopping steps, SNR and model fit."""

import itertools
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pydra_difusion.evaluation.metrics import MODELS, OURS, RAW, REGIONS, Arms, lookup
from pydra_difusion.report.canvas import COLOURS, grid, label
from pydra_difusion.support.files import Json

_RATIOS = {
    "snr": "SNR",
    "cnr": "CNR",
    "snr_scaled": "SNR, slices scaled",
    "cnr_scaled": "CNR, slices scaled",
}


def loss_curve(run: Json) -> Figure:
    """Plot the training loss against the step."""
    figure, ((axes,),) = grid(1, 1, (4.6, 2.6))
    steps = run["steps_taken"]
    axes.plot(np.linspace(1, steps, len(run["loss"])), run["loss"], color=COLOURS[1])
    axes.set(xlabel="step", ylabel="loss")
    return figure


def stopping_steps(run: Json) -> Figure:
    """Plot the step at which sampling stopped, for each slice."""
    figure, ((axes,),) = grid(1, 1, (4.6, 2.6))
    axes.plot(run["stopping_steps"], "o", markersize=3, color=COLOURS[1])
    axes.set(xlabel="slice", ylabel="stopped at step t", ylim=(0, 1.08 * run["settings"]["t_c"]))
    return figure


def snr_boxes(arms: Arms) -> Figure | None:
    """Draw box plots of SNR and CNR over the weighted volumes."""
    shown = {name: arm["snr"] for name, arm in arms.items() if lookup(arm, "snr.snr")}
    if not shown:
        return None
    figure, (panels,) = grid(
        1, len(_RATIOS), (2.7, 3.2), left=0.06, right=0.99, bottom=0.3, top=0.92, wspace=0.25
    )
    for axes, (key, title) in zip(panels, _RATIOS.items(), strict=True):
        axes.boxplot(
            [[v for v in ratios[key]["per_volume"] if v is not None] for ratios in shown.values()]
        )
        axes.set_xticks(range(1, len(shown) + 1), map(label, shown), rotation=35, ha="right")
        axes.set_title(title, fontsize=11, y=1)
        axes.locator_params(axis="y", nbins=4)
    return figure


def fit_scatter(arms: Arms) -> Figure | None:
    """Plot predicted against measured signal in two regions, with our arm on top."""
    cases = [
        (region, model)
        for region, model in itertools.product(REGIONS, MODELS)
        if lookup(arms[RAW], f"model_fit.{region}.{model}.self")
    ][-4:]
    if not cases:
        return None
    figure, rows = grid(
        2,
        len(cases),
        left=0.28 / len(cases),
        right=0.98,
        bottom=0.1,
        top=0.86,
        wspace=0.25,
        hspace=0.3,
    )
    for row, kind in zip(rows, ("held_out", "self"), strict=True):
        for axes, (region, model) in zip(row, cases, strict=True):
            for name, colour in zip(arms, itertools.cycle(COLOURS)):
                points = arms[name]["model_fit"][region][model][kind]["detail"]
                plot_predictions(axes, points, ms=2.5, color=colour, zorder=2 + (name == OURS))
            plot_identity(axes)
            axes.set_title(f"{region}, {model.upper()}, {kind}".replace("_", " "), fontsize=10, y=1)
            axes.locator_params(nbins=3)
            axes.tick_params(axis="y", labelrotation=90)
    figure.supxlabel("measured", fontsize=10)
    figure.supylabel("predicted", fontsize=10)
    figure.legend(
        axes.lines[: len(arms)],
        list(map(label, arms)),
        loc="upper center",
        ncols=min(4, 2 * len(cases)),
        frameon=False,
        markerscale=5,
    )
    return figure


def plot_predictions(axes: Axes, points: Json, **style: Any) -> None:
    """Scatter the predicted against the measured signal of one model fit."""
    axes.plot(points["measured"], points["predicted"], ".", alpha=0.5, **style)


def plot_identity(axes: Axes) -> None:
    """Draw the line y = x."""
    start = min(axes.get_xlim())
    axes.axline((start, start), slope=1, color="black", linewidth=0.6)
