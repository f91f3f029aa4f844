"""Arrays and figures as PNG data URIs.

A run's page holds only arrays, so matplotlib, which is slow to import, waits for the first figure.
"""

import base64
import io
import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
from PIL import Image, ImageOps

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

COLOURS = ("#777777", "#0072b2", "#e69f00", "#009e73", "#cc79a7", "#d55e00", "#56b4e9")
# Colour scales, by their low, middle and high colours.
GREYS = ("#000000", "#808080", "#ffffff")
SEQUENTIAL = ("#440154", "#21918c", "#fde725")
DIVERGING = ("#b2001e", "#ffffff", "#0055c4")


def array_uri(
    plane: np.ndarray,
    low: float = 0,
    high: float = 1,
    scale: tuple[str, str, str] = GREYS,
    overlays: Iterable[tuple[str, np.ndarray]] = (),
) -> str:
    """Encode an (x, y) or (x, y, RGB) plane with one pixel a value, x rightwards and y upwards.

    Each of the `overlays` is a colour, and its (x, y) opacity.
    """
    image = _to_image((plane - low) / (high - low))
    if plane.ndim == 2:
        image = ImageOps.colorize(image, black=scale[0], mid=scale[1], white=scale[2])
    for colour, opacity in overlays:
        image.paste(colour, mask=_to_image(opacity))
    png = io.BytesIO()
    image.save(png, "png")
    return _data_uri(png)


def _to_image(plane: np.ndarray) -> Image.Image:
    """Quantise values from 0 to 1 to eight bits."""
    levels = np.rint(255 * np.nan_to_num(plane).clip(0, 1))
    return Image.fromarray(np.rot90(levels).astype(np.uint8))


def robust_max(plane: np.ndarray) -> float:
    """The 99.5th percentile of a plane's magnitude: the top of its grey scale."""
    return float(np.percentile(abs(plane), 99.5)) or 1.0


def grid(rows: int, columns: int, size: tuple[float, float]) -> tuple["Figure", np.ndarray]:
    """Make a figure and its (row, column) axes, each of `size` inches, without pyplot's state."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False)


def wrapped_grid(
    count: int, size: tuple[float, float], columns: int = 4
) -> tuple["Figure", list["Axes"]]:
    """Make a figure with `count` panels, in rows of at most `columns`."""
    figure, axes = grid(math.ceil(count / columns), min(count, columns), size)
    for spare in axes.flat[count:]:
        spare.set_axis_off()
    return figure, list(axes.flat[:count])


def label(text: str) -> str:
    """Shorten a user's text to fit a panel, and escape it from mathtext."""
    return (text if len(text) <= 24 else f"{text[:23]}…").replace("$", r"\$")


def show(axes: "Axes", plane: np.ndarray, aspect: float, title: str = "", **options: Any) -> None:
    """Draw a plane whose first axis runs across the page."""
    axes.set_axis_off()
    axes.set_title(label(title), fontsize=11, y=1)
    options = {"cmap": "gray", "interpolation": "nearest"} | options
    axes.imshow(plane.swapaxes(0, 1), origin="lower", aspect=aspect, **options)


def figure_uri(figure: "Figure") -> str:
    """Encode a figure for the ``src`` of an image."""
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=100)
    return _data_uri(png)


def _data_uri(png: io.BytesIO) -> str:
    return f"data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"
