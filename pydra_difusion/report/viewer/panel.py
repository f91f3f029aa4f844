"""The viewer's JSON, and the (volume, slice) maps beside it, which need no script."""

from collections.abc import Mapping

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import Colormap, to_hex, to_rgba

from pydra_difusion.evaluation.metrics import OURS
from pydra_difusion.method.trust.self_check import LIMITS
from pydra_difusion.report.canvas import array_uri
from pydra_difusion.report.faults import CORRUPT, SPIKE
from pydra_difusion.support.files import Json

RESIDUAL_LIMIT = LIMITS["residual_over_sigma"][0]
OVER_LIMIT_COLOUR = "#e0301e"
RESIDUAL_COLOURS = colormaps["viridis"].with_extremes(over=OVER_LIMIT_COLOUR, bad="#e3e7eb")
SIGNAL_COLOURS = colormaps["RdBu"].with_extremes(bad="#e3e7eb")
_MIN_SHARE_SHOWN = 0.01  # left raw, of a volume
FAULT_COLOURS = {CORRUPT: "#000000", SPIKE: "#ffb000"}


def viewer_data(packed: Mapping[str, Json], run: Json) -> Json:
    """Join the arms' packed data into the JSON that templates/voxels.js reads."""
    backed_off = run.get("backed_off") or []
    return packed[OURS]["scan"] | {
        "noiseLevels": (run["noise"] or {}).get("volume_sigma"),
        "motion": run.get("motion"),
        "backedOff": backed_off if max(backed_off, default=0) >= _MIN_SHARE_SHOWN else None,
        "arms": [
            {"name": name, **arm, "scan": None, "quality": None} for name, arm in packed.items()
        ],
    }


def embedded_slices(scan: Json) -> np.ndarray:
    """The (volume, slice) mask of the slices that the page holds."""
    return np.array([list(row) for row in scan["held"][:-1]]) == "1"


def unjudged_slices(signal: np.ndarray) -> list[int]:
    """The slices that have no (volume, slice) relative signal in any volume."""
    return np.flatnonzero(np.isnan(signal).all(0)).tolist()


def veil(embedded: np.ndarray) -> str:
    """Draw an overlay that pales the slices which the page lacks."""
    return array_uri(np.where(embedded[..., None], 0, [1, 1, 1, 0.55]))


def residual_map(rms: np.ndarray, has_tissue: list[bool]) -> str:
    """Draw the (volume, slice) RMS of an arm's residual, in units of σ."""
    rms = np.where(has_tissue, rms, np.nan)
    return array_uri(rms, cmap=RESIDUAL_COLOURS, vmin=0, vmax=RESIDUAL_LIMIT)


def signal_map(signal: np.ndarray, faults: list[Json]) -> str:
    """Draw the (volume, slice) relative signal from 50% to 150%, and mark the faults on it."""
    picture = SIGNAL_COLOURS(signal - 0.5)
    for fault in faults:
        if colour := FAULT_COLOURS.get(fault["kind"]):
            slices = slice(None) if fault["slice"] is None else fault["slice"]
            picture[fault["volume"], slices] = to_rgba(colour)
    return array_uri(picture)


def css_gradient(colours: Colormap) -> str:
    """The stops of a CSS gradient that serves as a colour bar."""
    return ", ".join(map(to_hex, colours(np.linspace(0, 1, 7))))
