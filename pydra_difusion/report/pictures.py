"""Pictures of a scan: its maps of volumes by slices, its regions and its bundles."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import nibabel as nib
import numpy as np
from scipy import ndimage

from pydra_difusion.report.canvas import (
    DIVERGING,
    SEQUENTIAL,
    array_uri,
    label,
    robust_max,
    wrapped_grid,
)
from pydra_difusion.report.faults import CORRUPT, SPIKE
from pydra_difusion.report.quality import Quality
from pydra_difusion.report.residuals import RESIDUAL_LIMIT, Residual
from pydra_difusion.report.views import Viewpoint

if TYPE_CHECKING:
    from matplotlib.figure import Figure

EXCESS_COLOUR = "#e0301e"
FAULT_COLOURS = {CORRUPT: "#000000", SPIKE: "#ffb000"}
REGION_COLOURS = {
    "background": "#2f6f96",
    "callosum": "#e41a1c",
    "semiovale": "#00c060",
    "seed": "#ffd92f",
}
OUTLINE_COLOUR = "#cc79a7"
_NO_TISSUE_COLOUR = "#d0d0d0"
#: The RAS+ axis across which each picture of the regions is cut, and the region that it shows best.
_REGION_CUTS = ((0, "seed"), (1, "semiovale"), (2, "callosum"), (2, "semiovale"))
_MAX_STREAMLINES = 400
_POINTS_PER_SEGMENT = 4  # of a streamline, so that a segment is a few pixels long


def residual_map(residual: Residual, embedded: np.ndarray) -> str:
    """Draw the (volume, slice) RMS of a residual, paler where the viewer lacks the slice."""
    overlays = [
        (EXCESS_COLOUR, residual.is_excessive),
        (_NO_TISSUE_COLOUR, np.isinf(residual.lower_bound)),
        ("white", 0.55 * ~embedded),
    ]
    return array_uri(residual.rms, 0, RESIDUAL_LIMIT, SEQUENTIAL, overlays)


def signal_map(quality: Quality) -> str:
    """Draw the (volume, slice) relative signal from 50% to 150%, and mark the faults on it."""
    signal = quality.slice_signal
    marked = {kind: np.zeros_like(signal) for kind in FAULT_COLOURS}
    for fault in quality.record["faults"]:
        if fault["kind"] in marked:
            marked[fault["kind"]][fault["volume"], fault["slice"]] = 1  # None marks every slice
    marks = zip(FAULT_COLOURS.values(), marked.values(), strict=True)
    return array_uri(signal, 0.5, 1.5, DIVERGING, [(_NO_TISSUE_COLOUR, np.isnan(signal)), *marks])


def regions(view: Viewpoint, masks: Mapping[str, np.ndarray]) -> Iterator[tuple[int, str]]:
    """Draw the regions over the mean image. Yield each picture after the axis that it cuts."""
    layers = {colour: masks[name] for name, colour in REGION_COLOURS.items() if name in masks}
    for axis, featured in _REGION_CUTS:
        mask = view.to_ras(masks.get(featured, view.tissue))
        index = np.moveaxis(mask, axis, 0).sum((1, 2)).argmax()
        overlays = [
            (colour, view.to_ras(layer).take(index, axis)) for colour, layer in layers.items()
        ]
        if "brain" in masks:
            brain = view.to_ras(masks["brain"]).take(index, axis)
            overlays.append((OUTLINE_COLOUR, ndimage.binary_dilation(brain) & ~brain))
        mean = view.to_ras(view.mean).take(index, axis)
        yield axis, array_uri(mean, high=robust_max(mean), overlays=overlays)


def bundles(files: Mapping[str, Path]) -> "Figure | None":
    """Draw each arm's bundle from behind, coloured by local FBC on one scale."""
    from matplotlib.collections import LineCollection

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
            clim=(0, max_fbc),
            linewidths=0.5,
        )
        axes.add_collection(collection)
        axes.set(xlim=xlim, ylim=zlim, aspect=1, title=label(name))
        axes.set_axis_off()
    figure.colorbar(collection, ax=panels, label="local FBC", shrink=0.7)
    return figure
