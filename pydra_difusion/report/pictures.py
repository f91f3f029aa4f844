"""Pictures of the scan: planes, regions and bundles."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from pydra_difusion.report.canvas import grid, label, show
from pydra_difusion.report.views import Preview, Viewpoint

_COLUMNS, _MAX_STREAMLINES = 4, 400
_STRIDE = 4  # points of a streamline to one stroke, which is then a few pixels long
_SIDES = ((0.04, 0.5), (0.96, 0.5), (0.5, 0.04), (0.5, 0.96))
_REGION_COLOURS = {
    "background": "#56b4e9",
    "callosum": "#e41a1c",
    "semiovale": "#00c060",
    "seed": "#ffd92f",
}


def panels_for(count: int, size: tuple[float, float] = (2.7, 2.9)) -> tuple[Figure, list]:
    """A figure with `count` panels, in rows of four."""
    figure, axes = grid(-(-count // _COLUMNS), min(count, _COLUMNS), size)
    for spare in axes.ravel()[count:]:
        spare.set_axis_off()
    return figure, list(axes.ravel()[:count])


def brightest(plane: np.ndarray) -> float:
    """The top of a plane's grey scale."""
    return float(np.percentile(abs(plane), 99.5)) or 1.0


def _show_slice(axes: Axes, view: Viewpoint, plane: np.ndarray, title: str, **options: Any) -> Any:
    """Draw the shown slice, with a letter at each of the subject's sides."""
    for side, place in zip(view.sides(), _SIDES, strict=False):
        axes.text(*place, side, transform=axes.transAxes, ha="center", va="center", c="#ffd92f")
    return show(axes, plane, view.aspect(), title, **options)


def before_and_after(view: Viewpoint, previews: Mapping[str, Preview]) -> Figure:
    """The same plane of every arm, on the raw scan's grey scale."""
    figure, panels = panels_for(len(previews))
    top = brightest(previews["raw"]["weighted"])
    for axes, (name, preview) in zip(panels, previews.items(), strict=True):
        _show_slice(axes, view, preview["weighted"], name, vmin=0, vmax=top)
    return figure


def residuals(view: Viewpoint, previews: Mapping[str, Preview]) -> Figure:
    """What each arm removed, on one scale."""
    removed = {name: p["weighted_residual"] for name, p in previews.items() if name != "raw"}
    figure, panels = panels_for(len(removed))
    top = brightest(next(iter(removed.values())))  # ours
    for axes, (name, plane) in zip(panels, removed.items(), strict=True):
        _show_slice(axes, view, plane, name, vmin=-top, vmax=top)
    return figure


def colour_fa(view: Viewpoint, previews: Mapping[str, Preview]) -> Figure | None:
    """Every arm's colour FA, if a tensor can be fitted."""
    if "colour_fa" not in previews["raw"]:
        return None
    figure, panels = panels_for(len(previews))
    for axes, (name, preview) in zip(panels, previews.items(), strict=True):
        _show_slice(axes, view, (1.3 * preview["colour_fa"]).clip(0, 1), name)
    return figure


def noise_map(view: Viewpoint, sigma: np.ndarray) -> Figure:
    """σ in the shown plane."""
    figure, axes = grid(1, 1, (3.5, 2.9))
    picture = _show_slice(axes[0, 0], view, view.plane(sigma), "σ", cmap="viridis", vmin=0)
    figure.colorbar(picture, label="scanner units")
    return figure


def regions_used(view: Viewpoint, masks: Mapping[str, np.ndarray]) -> Figure:
    """The regions over the mean image, in the planes that show most of them."""
    upright = {name: view.upright(mask) for name, mask in masks.items()}

    def fullest_slice(name: str, axis: int) -> int:
        counts = np.moveaxis(upright[name], axis, 0).sum((1, 2)) if name in upright else None
        return int(view.centre[axis] if counts is None else counts.argmax())

    cuts = [
        (0, fullest_slice("seed", 0)),
        (1, fullest_slice("semiovale", 1)),
        (2, fullest_slice("callosum", 2)),
        (2, fullest_slice("semiovale", 2)),
    ]
    figure, panels = panels_for(len(cuts), (2.7, 3.1))
    colours = {name: colour for name, colour in _REGION_COLOURS.items() if name in upright}
    for axes, (axis, index) in zip(panels, cuts, strict=True):
        title = ("sagittal", "coronal", "axial")[axis]
        show(axes, view.mean.take(index, axis), view.aspect(axis), title, vmax=brightest(view.mean))
        for name, colour in colours.items():
            plane = np.where(upright[name].take(index, axis), 1, np.nan)
            alpha = 0.3 if name == "background" else 0.9
            show(axes, plane, view.aspect(axis), title, cmap=ListedColormap([colour]), alpha=alpha)
        if "brain" in upright and min((outline := upright["brain"].take(index, axis)).shape) > 1:
            axes.contour(outline.T, [0.5], colors="white", linewidths=0.6)
    patches = [Patch(color=colour, label=name) for name, colour in colours.items()]
    figure.legend(handles=patches, loc="outside lower center", ncols=4, frameon=False)
    return figure


def bundles(files: Mapping[str, Path]) -> Figure | None:
    """Each arm's bundle from behind, coloured by local FBC on one scale."""
    if not files:
        return None
    figure, panels = panels_for(len(files), (2.9, 2.6))
    tractograms = {name: nib.streamlines.load(path).tractogram for name, path in files.items()}
    top = max(np.percentile(t.data_per_point["fbc"].get_data(), 98) for t in tractograms.values())
    points = np.concatenate([t.streamlines.get_data() for t in tractograms.values()])
    low, high = points.min(0) - 2, points.max(0) + 2
    for axes, (name, tractogram) in zip(panels, tractograms.items(), strict=True):
        shown = range(0, len(tractogram), 1 + len(tractogram) // _MAX_STREAMLINES)
        lines = [tractogram.streamlines[i][::_STRIDE, ::2] for i in shown]
        segments = np.concatenate([np.stack([line[:-1], line[1:]], 1) for line in lines])
        values = np.concatenate(
            [tractogram.data_per_point["fbc"][i][_STRIDE::_STRIDE, 0] for i in shown]
        )
        drawn = LineCollection(
            list(segments), array=values, cmap="plasma", norm=Normalize(0, top), linewidths=0.5
        )
        axes.add_collection(drawn)
        axes.set(xlim=(low[0], high[0]), ylim=(low[2], high[2]), aspect=1, title=label(name))
        axes.set_axis_off()
    figure.colorbar(drawn, ax=panels, label="local FBC", shrink=0.7)
    return figure
