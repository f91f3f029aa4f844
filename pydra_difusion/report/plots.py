"""Plots of figures: training, stopping, SNR and model fit."""

import numpy as np
from matplotlib.figure import Figure

from pydra_difusion.evaluation.metrics import MODELS, REGIONS, Arms, lookup
from pydra_difusion.report.canvas import COLOURS, grid, label
from pydra_difusion.support.files import Json

_RATIOS = {
    "snr": "SNR",
    "cnr": "CNR",
    "snr_scaled": "SNR, slices scaled",
    "cnr_scaled": "CNR, slices scaled",
}


def loss_curve(run: Json) -> Figure | None:
    """The training loss."""
    if not run["loss"]:
        return None
    figure, ((axes,),) = grid(1, 1, (4.6, 2.6))
    steps = run.get("steps_taken", run["settings"]["steps"])
    axes.plot(np.linspace(1, steps, len(run["loss"])), run["loss"], color=COLOURS[1])
    axes.set(xlabel="step", ylabel="loss")
    return figure


def stopping_steps(run: Json) -> Figure | None:
    """The step at which each slice left the chain."""
    if not run["stopping_steps"]:
        return None
    figure, ((axes,),) = grid(1, 1, (4.6, 2.6))
    axes.plot(run["stopping_steps"], "o", markersize=3, color=COLOURS[1])
    axes.set(xlabel="slice", ylabel="stopped at step t", ylim=(0, 1.08 * run["settings"]["t_c"]))
    return figure


def snr_boxes(arms: Arms) -> Figure | None:
    """SNR and CNR over the weighted volumes."""
    shown = {name: arm["snr"] for name, arm in arms.items() if lookup(arm, "snr.snr")}
    if not shown:
        return None
    figure, axes = grid(
        1, len(_RATIOS), (2.7, 3.2), left=0.06, right=0.99, bottom=0.3, top=0.92, wspace=0.25
    )
    for panel, (key, title) in zip(axes[0], _RATIOS.items(), strict=True):
        panel.boxplot(
            [[v for v in ratios[key]["per_volume"] if v is not None] for ratios in shown.values()]
        )
        panel.set_xticks(range(1, len(shown) + 1), map(label, shown), rotation=35, ha="right")
        panel.set_title(title, fontsize=11, y=1)
        panel.locator_params(axis="y", nbins=4)
    return figure


def fit_scatter(arms: Arms) -> Figure | None:
    """Predicted against measured signal, for both kinds of R², in two regions."""
    fits = {name: arm["model_fit"] for name, arm in arms.items()}
    cases = [(r, m) for r in REGIONS for m in MODELS if lookup(fits["raw"], f"{r}.{m}.self")][-4:]
    if not cases:
        return None
    margins = {"left": 0.28 / len(cases), "right": 0.98, "bottom": 0.1, "top": 0.86}
    figure, axes = grid(2, len(cases), (2.7, 2.9), **margins, wspace=0.25, hspace=0.3)
    for row, (kind, title) in zip(axes, (("held_out", "held out"), ("self", "self")), strict=True):
        for panel, (region, model) in zip(row, cases, strict=True):
            for place, fit in enumerate(fits.values()):
                points = lookup(fit, f"{region}.{model}.{kind}.detail")
                colour = COLOURS[place % len(COLOURS)]
                order = 3 if place == 1 else 2
                panel.plot(
                    points["measured"],
                    points["predicted"],
                    ".",
                    ms=2.5,
                    alpha=0.5,
                    color=colour,
                    zorder=order,
                )
            start = min(panel.get_xlim())
            panel.axline((start, start), slope=1, color="black", linewidth=0.6)
            panel.set_title(
                f"{region.replace('_', ' ')}, {model.upper()}, {title}", fontsize=10, y=1
            )
            panel.locator_params(nbins=3)
            panel.tick_params(axis="y", labelrotation=90)
    figure.supxlabel("measured", fontsize=10)
    figure.supylabel("predicted", fontsize=10)
    figure.legend(
        axes[0, 0].lines[: len(fits)],
        list(map(label, fits)),
        loc="upper center",
        ncols=min(4, 2 * len(cases)),
        frameon=False,
        markerscale=5,
    )
    return figure
