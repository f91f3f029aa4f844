"""What stands beside the viewer, drawn so that it needs no script."""

import base64
import io
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import Colormap, to_hex, to_rgba
from matplotlib.image import imsave

from pydra_difusion.method.trust.self_check import LIMITS
from pydra_difusion.report.faults import CORRUPT, SPIKE
from pydra_difusion.report.pictures import brightest
from pydra_difusion.report.views import Preview, Viewpoint
from pydra_difusion.report.wording import runs_of
from pydra_difusion.support.files import Json

_LIMIT = LIMITS["residual_over_sigma"][0]
_OVER_LIMIT_COLOUR = "#e0301e"
_SCALE = colormaps["viridis"].with_extremes(over=_OVER_LIMIT_COLOUR, bad="#e3e7eb")
_SIGNAL_SCALE = colormaps["RdBu"].with_extremes(bad="#e3e7eb")
_SIGNAL_RANGE = (0.5, 1.5)
_MARKS = {CORRUPT: "#000000", SPIKE: "#ffb000"}
#: The title, the unit and the least top of each plot by volume.
_PLOTS = {
    "noiseLevels": ("Noise level σ", "scanner units", 0),
    "motion": ("Motion", "voxels", 0.5),
    "backedOff": ("Share left raw", "", 1),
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
    """The values of templates/viewer.html. The first arm is the raw scan, and the second ours."""
    raw_name, our_name, *_ = packed
    scan, noise = packed[our_name]["scan"], run["noise"] or {}
    volume, index = scan["worst"]["volume"], scan["worst"]["voxel"][scan["sliceAxis"]]
    figures = {"noiseLevels": noise.get("volume_sigma"), "motion": run.get("motion")}
    figures["backedOff"] = run.get("backed_off") if any(run.get("backed_off") or []) else None
    arms = [{"name": name, **arm, "scan": None, "quality": None} for name, arm in packed.items()]
    raw, ours = previews[raw_name]["worst"], previews[our_name]["worst"]
    residual = previews[our_name]["worst_residual"]
    top, spread = brightest(raw), brightest(residual)
    held = _held(scan)
    rows = {"image": True, "residual": True, "error": scan["error"], "colour": arms[0]["colour"]}
    return {
        "data": scan | figures | {"arms": arms},
        "limit": _LIMIT,
        "ramp": _ramp(_SCALE),
        "over": _OVER_LIMIT_COLOUR,
        "bars": [_bars(values, *_PLOTS[name]) for name, values in figures.items() if values],
        "maps": [None if name == raw_name else _map(previews[name], scan) for name in packed],
        "worst": {
            "volume": volume,
            "slice": index,
            "removed": previews[our_name]["removed"][volume, index],
            "ratio": raw.shape[0] / raw.shape[1] / view.aspect(),
            "stills": {
                raw_name: _png(raw, "gray", 0, top),
                our_name: _png(ours, "gray", 0, top),
                f"{raw_name} − {our_name}": _png(residual, "gray", -spread, spread),
            },
        },
        "rows": [row for row, present in rows.items() if present],
        "sides": [view.sides(axis) for axis in range(3)],
        "is_whole": held.all(),
        "share_held": f"{held.sum():,} of {held.size:,}",
        "whole_volumes": runs_of(np.flatnonzero(held.all(1)).tolist()),
        "veil": _png(np.where(held[..., None], 0, [1, 1, 1, 0.55])),
    }


def describe_faults(stills: Preview, packed: Json) -> Json:
    """The values of templates/quality.html that need our arm's `stills` and `packed` data."""
    scan, (low, high) = packed["scan"], _SIGNAL_RANGE
    held, picture = _held(scan), _SIGNAL_SCALE((stills["slice_signal"] - low) / (high - low))
    faults = []
    for fault in packed["quality"]["faults"]:
        volume, index = fault["volume"], fault["voxel"][scan["sliceAxis"]]
        place = ",".join(map(str, (volume, *fault["voxel"]))) if held[volume, index] else None
        faults.append(fault | {"place": place})
        if colour := _MARKS.get(fault["kind"]):
            picture[volume, slice(None) if fault["slice"] is None else index] = to_rgba(colour)
    return {"faults": faults, "map": _png(picture), "ramp": _ramp(_SIGNAL_SCALE), "marks": _MARKS}


def _held(scan: Json) -> np.ndarray:
    return np.array([list(row) for row in scan["held"][:-1]]) == "1"


def _ramp(scale: Colormap) -> str:
    return ", ".join(to_hex(scale(x)) for x in np.linspace(0, 1, 7))


def _bars(values: Sequence[float | None], title: str, unit: str, least_top: float) -> Bars:
    heights = [value or 0 for value in values]
    top = max(*heights, least_top) or 1
    path = "".join(f"M{n}.1 1v-{height / top:.3f}h.8V1z" for n, height in enumerate(heights))
    return Bars(title, unit, top, path)


def _map(preview: Preview, scan: Json) -> str:
    return _png(np.where(scan["hasTissue"], preview["removed"], np.nan), _SCALE, 0, _LIMIT)


def _png(plane: np.ndarray, colours: object = None, low: float = 0, high: float = 1) -> str:
    """One pixel a value, with the first axis across the page."""
    png = io.BytesIO()
    rows = np.ascontiguousarray(plane.swapaxes(0, 1)[::-1])
    imsave(png, rows, low, high, colours, "png", "upper")  # type: ignore[arg-type]
    return f"data:image/png;base64,{base64.b64encode(png.getvalue()).decode()}"
