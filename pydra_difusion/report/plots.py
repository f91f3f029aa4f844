"""The parts of a plot of predicted against measured signal."""

from typing import Any

from matplotlib.axes import Axes

from pydra_difusion.support.files import Json


def plot_predictions(axes: Axes, points: Json, **style: Any) -> None:
    """Scatter the predicted against the measured signal of one model fit."""
    axes.plot(points["measured"], points["predicted"], ".", alpha=0.5, **style)


def plot_identity(axes: Axes) -> None:
    """Draw the line y = x."""
    start = min(axes.get_xlim())
    axes.axline((start, start), slope=1, color="black", linewidth=0.6)
