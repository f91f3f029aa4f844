"""What stands beside the viewer, drawn so that it needs no script."""

import base64
import io
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import to_hex
from matplotlib.image import imsave

from pydra_difusion.method.trust.harm import LIMITS
from pydra_difusion.report.pictures import brightest
from pydra_difusion.report.views import Preview, Viewpoint
from pydra_difusion.support.files import Json

_LIMIT = LIMITS["residual_over_sigma"][0]
_OVER_LIMIT_COLOUR = "#e0301e"
_SCALE = colormaps["viridis"].with_extremes(over=_OVER_LIMIT_COLOUR, bad="#e3e7eb")
#: The title, the unit and the least top of each plot by volume.
_PLOTS = {
    "noiseLevels": ("Noise level σ", "scanner units", 0),
    "motion": ("Motion", "voxels", 0.5),
    "backedOff": ("Share backed off toward raw", "", 1),
}


class Bars(NamedTuple):
    """One bar a volume, as an SVG path in a box as wide as there are volumes and 1 high."""

    title: str
    unit: str
    top: float
    path: str


def describe(
    view: Viewpoint, previews: Mapping[str, Preview], packed: Mapping[str, Json], run: Json
) -> Json:
    """The values of templates/viewer.html."""
    scan, noise = packed["difusion"]["scan"], run["noise"] or {}
    volume, index = scan["worst"]["volume"], scan["worst"]["voxel"][scan["sliceAxis"]]
    figures = {"noiseLevels": noise.get("volume_sigma"), "motion": run.get("motion")}
    figures["backedOff"] = run.get("backed_off") if any(run.get("backed_off") or []) else None
    arms = [{"name": name, **arm, "scan": None} for name, arm in packed.items()]
    raw, ours = previews["raw"]["worst"], previews["difusion"]["worst"]
    top, spread = brightest(raw), brightest(raw - ours)
    whole = [p for p in scan["pieces"][: scan["shape"][3]] if p["stride"] == 1]
    return {
        "data": scan | figures | {"arms": arms},
        "limit": _LIMIT,
        "ramp": ", ".join(to_hex(_SCALE(x)) for x in np.linspace(0, 1, 6)),
        "over": _OVER_LIMIT_COLOUR,
        "bars": [_bars(values, *_PLOTS[name]) for name, values in figures.items() if values],
        "maps": [None if name == "raw" else _map(previews[name], scan) for name in packed],
        "worst": {
            "volume": volume,
            "slice": index,
            "removed": previews["difusion"]["removed"][volume, index],
            "ratio": raw.shape[0] / raw.shape[1] / view.aspect(),
            "stills": {
                "raw": _png(raw, "gray", 0, top),
                "difusion": _png(ours, "gray", 0, top),
                "raw − difusion": _png(raw - ours, "gray", -spread, spread),
            },
        },
        "whole_volumes": [piece["volume"] for piece in whole],
        "stride": max(piece["stride"] for piece in scan["pieces"]),
        "slices": len(scan["pieces"]) - scan["shape"][3],
    }


def _bars(values: Sequence[float | None], title: str, unit: str, least_top: float) -> Bars:
    heights = [value or 0 for value in values]
    top = max(*heights, least_top) or 1
    path = "".join(f"M{n}.1 1v-{height / top:.3f}h.8V1z" for n, height in enumerate(heights))
    return Bars(title, unit, top, path)


def _map(preview: Preview, scan: Json) -> str:
    return _png(np.where(scan["hasTissue"], preview["removed"], np.nan), _SCALE, 0, _LIMIT)


def _png(plane: np.ndarray, colours: object, low: float, high: float) -> str:
    """One pixel a value, with the first axis across the page."""
    png = io.BytesIO()
    imsave(png, plane.T, low, high, colours, "png", "lower")  # type: ignore[arg-type]
    return f"data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"
