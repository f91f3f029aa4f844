"""Figures and arrays as PNG data URIs, drawn without pyplot's global state."""

import base64
import io
import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.image import AxesImage, imsave

COLOURS = ("#777777", "#0072b2", "#e69f00", "#009e73", "#cc79a7", "#d55e00", "#56b4e9")


def grid(
    rows: int,
    columns: int,
    size: tuple[float, float] = (2.7, 2.9),
    **margins: float,
) -> tuple[Figure, np.ndarray]:
    """Make a figure and its (row, column) axes, each of `size` inches.

    Give the `margins` of a GridSpec to panels with ticks: finding them takes longer than drawing.
    """
    figure = Figure(
        figsize=(size[0] * columns, size[1] * rows), layout=None if margins else "constrained"
    )
    return figure, figure.subplots(rows, columns, squeeze=False, gridspec_kw=margins)


def wrapped_grid(
    count: int, size: tuple[float, float] = (2.7, 2.9), columns: int = 4
) -> tuple[Figure, list[Axes]]:
    """Make a figure with `count` panels, in rows of at most `columns`."""
    figure, axes = grid(math.ceil(count / columns), min(count, columns), size)
    for spare in axes.flat[count:]:
        spare.set_axis_off()
    return figure, list(axes.flat[:count])


def label(text: str) -> str:
    """Shorten a user's text to fit a panel, and escape it from mathtext."""
    return (text if len(text) <= 24 else f"{text[:23]}…").replace("$", r"\$")


def robust_max(plane: np.ndarray) -> float:
    """The 99.5th percentile of a plane's magnitude: the top of its grey scale."""
    return float(np.percentile(abs(plane), 99.5)) or 1.0


def show(
    axes: Axes, plane: np.ndarray, aspect: float, title: str = "", **options: Any
) -> AxesImage:
    """Draw a plane whose first axis runs across the page."""
    axes.set_axis_off()
    axes.set_title(label(title), fontsize=11, y=1)
    options = {"cmap": "gray", "interpolation": "nearest"} | options
    return axes.imshow(plane.swapaxes(0, 1), origin="lower", aspect=aspect, **options)


def figure_uri(figure: Figure) -> str:
    """Encode a figure for the ``src`` of an image."""
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=100)
    return _data_uri(png)


def array_uri(plane: np.ndarray, **options: Any) -> str:
    """Encode a plane with one pixel a value, and its first axis across the page."""
    png = io.BytesIO()
    rows = np.ascontiguousarray(plane.swapaxes(0, 1)[::-1])
    imsave(png, rows, format="png", origin="upper", **options)
    return _data_uri(png)


def _data_uri(png: io.BytesIO) -> str:
    return f"data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"
