"""Pictures of the scan: slices, regions and bundles."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from pydra_difusion.evaluation.metrics import OURS, RAW
from pydra_difusion.report.canvas import label, robust_max, show, wrapped_grid
from pydra_difusion.report.views import Stills, Viewpoint

_MAX_STREAMLINES = 400
_POINTS_PER_SEGMENT = 4  # of a streamline, so that a segment is a few pixels long
_EDGE_MIDPOINTS = ((0.04, 0.5), (0.96, 0.5), (0.5, 0.04), (0.5, 0.96))
_MAP_SCALES = {"fa": (1, ""), "md": (3, "µm²/ms")}  # the top, and the units
_REGION_COLOURS = {
    "background": "#56b4e9",
    "callosum": "#e41a1c",
    "semiovale": "#00c060",
    "seed": "#ffd92f",
}
#: The axis across which each panel of the regions is cut, and the region that it shows best.
_REGION_CUTS = ((0, "seed"), (1, "semiovale"), (2, "callosum"), (2, "semiovale"))


def before_and_after(view: Viewpoint, stills: Mapping[str, Stills]) -> Figure:
    """Draw the same slice of every arm, on the raw scan's grey scale."""
    planes = {name: arm["weighted"] for name, arm in stills.items()}
    return _slices(view, planes, vmin=0, vmax=robust_max(planes[RAW]))


def residuals(view: Viewpoint, stills: Mapping[str, Stills]) -> Figure:
    """Draw each arm's residual, on the grey scale of ours."""
    planes = {name: arm["weighted_residual"] for name, arm in stills.items() if name != RAW}
    limit = robust_max(planes[OURS])
    return _slices(view, planes, vmin=-limit, vmax=limit)


def colour_fa(view: Viewpoint, stills: Mapping[str, Stills]) -> Figure:
    """Draw each arm's colour FA, brightened a little."""
    planes = {name: (1.3 * arm["colour_fa"]).clip(0, 1) for name, arm in stills.items()}
    return _slices(view, planes)


def tensor_map(view: Viewpoint, stills: Mapping[str, Stills], name: str) -> Figure:
    """Draw the map "fa" or "md" of the raw scan and of our result, on one scale."""
    top, units = _MAP_SCALES[name]
    planes = {f"{name.upper()}, {arm}": stills[arm][name] for arm in (RAW, OURS)}
    figure = _slices(view, planes, (2.65, 2.5), vmin=0, vmax=top)
    figure.colorbar(figure.axes[1].images[0], ax=figure.axes, label=units, shrink=0.8)
    return figure


def noise_map(view: Viewpoint, sigma: np.ndarray, slice_index: int) -> Figure:
    """Draw one slice of the (x, y, z) map of σ."""
    plane = view.plane(sigma, slice_index)
    figure = _slices(view, {"σ": plane}, (3.5, 2.9), cmap="viridis", vmin=0)
    figure.colorbar(figure.axes[0].images[0], label="scanner units")
    return figure


def _slices(
    view: Viewpoint,
    planes: Mapping[str, np.ndarray],
    size: tuple[float, float] = (2.7, 2.9),
    **options: Any,
) -> Figure:
    """Draw titled planes side by side, with orientation letters at their edges."""
    figure, panels = wrapped_grid(len(planes), size)
    for axes, (title, plane) in zip(panels, planes.items(), strict=True):
        for letter, xy in zip(view.edge_letters(view.axis), _EDGE_MIDPOINTS, strict=False):
            axes.text(*xy, letter, transform=axes.transAxes, ha="center", va="center", c="#ffd92f")
        show(axes, plane, view.aspect(view.axis), title, **options)
    return figure


def regions(view: Viewpoint, masks: Mapping[str, np.ndarray]) -> Figure:
    """Draw the regions over the mean image, in the planes that show most of them."""
    masks = {name: view.to_ras(mask) for name, mask in masks.items()}
    mean = view.to_ras(view.mean)
    colours = {name: colour for name, colour in _REGION_COLOURS.items() if name in masks}
    figure, panels = wrapped_grid(len(_REGION_CUTS), (2.7, 3.1))
    for axes, (axis, featured) in zip(panels, _REGION_CUTS, strict=True):
        index = view.centre[axis]
        if featured in masks:
            index = np.moveaxis(masks[featured], axis, 0).sum((1, 2)).argmax()
        title = ("sagittal", "coronal", "axial")[axis]
        show(axes, mean.take(index, axis), view.aspect(axis), title, vmax=robust_max(mean))
        for name, colour in colours.items():
            plane = np.where(masks[name].take(index, axis), 1, np.nan)
            alpha = 0.3 if name == "background" else 0.9
            show(axes, plane, view.aspect(axis), title, cmap=ListedColormap([colour]), alpha=alpha)
        if "brain" in masks and min((brain := masks["brain"].take(index, axis)).shape) > 1:
            axes.contour(brain.T, [0.5], colors="white", linewidths=0.6)
    patches = [Patch(color=colour, label=name) for name, colour in colours.items()]
    figure.legend(handles=patches, loc="outside lower center", ncols=4, frameon=False)
    return figure


def bundles(files: Mapping[str, Path]) -> Figure | None:
    """Draw each arm's bundle from behind, coloured by local FBC on one scale."""
    if not files:
        return None
    figure, panels = wrapped_grid(len(files), (2.9, 2.6))
    tractograms = [nib.streamlines.load(path).tractogram for path in files.values()]
    max_fbc = max(np.percentile(t.data_per_point["fbc"].get_data(), 98) for t in tractograms)
    points = np.concatenate([t.streamlines.get_data() for t in tractograms])
    xlim, _, zlim = np.c_[points.min(0) - 2, points.max(0) + 2]
    step = _POINTS_PER_SEGMENT
    for axes, name, tractogram in zip(panels, files, tractograms, strict=True):
        shown = tractogram[:: 1 + len(tractogram) // _MAX_STREAMLINES]
        lines = [line[::step, ::2] for line in shown.streamlines]
        collection = LineCollection(
            [line[n : n + 2] for line in lines for n in range(len(line) - 1)],
            array=np.concatenate([fbc[step::step, 0] for fbc in shown.data_per_point["fbc"]]),
            cmap="plasma",
            norm=Normalize(0, max_fbc),
            linewidths=0.5,
        )
        axes.add_collection(collection)
        axes.set(xlim=xlim, ylim=zlim, aspect=1, title=label(name))
        axes.set_axis_off()
    figure.colorbar(collection, ax=panels, label="local FBC", shrink=0.7)
    return figure
