"""Figures as PNG data, drawn without pyplot's global state."""

import base64
import io
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage

COLOURS = ("#777777", "#0072b2", "#e69f00", "#009e73", "#cc79a7", "#d55e00", "#56b4e9")


def grid(
    rows: int,
    columns: int,
    size: tuple[float, float] = (2.7, 2.9),
    **margins: float,
) -> tuple[Figure, np.ndarray]:
    """A figure and its (row, column) axes, each of `size` inches.

    Give the `margins` of a GridSpec to panels with ticks: finding them takes longer than drawing.
    """
    figure = Figure(
        figsize=(size[0] * columns, size[1] * rows), layout=None if margins else "constrained"
    )
    return figure, figure.subplots(rows, columns, squeeze=False, gridspec_kw=margins)


def label(text: str) -> str:
    """Users' text, short enough for a panel, and not to be read as mathematics."""
    return (text if len(text) <= 24 else f"{text[:23]}…").replace("$", r"\$")


def show(
    axes: Axes, plane: np.ndarray, aspect: float, title: str = "", **options: Any
) -> AxesImage:
    """Draw a plane whose first axis runs across the page."""
    axes.set_axis_off()
    axes.set_title(label(title), fontsize=11, y=1)
    options = {"cmap": "gray", "interpolation": "nearest"} | options
    return axes.imshow(plane.swapaxes(0, 1), origin="lower", aspect=aspect, **options)


def data_uri(figure: Figure) -> str:
    """The figure, for the ``src`` of an image."""
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=100)
    return f"data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"
