"""What QSIPrep expects of a denoiser besides its images."""

import numpy as np

from pydra_difusion.report.canvas import robust_max, show, wrapped_grid
from pydra_difusion.report.page import render
from pydra_difusion.report.views import Viewpoint, Volumes
from pydra_difusion.scan.formats import Image
from pydra_difusion.scan.source import Source


def flicker_svg(source: Source, after: Image) -> str:
    """Render the before-and-after reportlet of NiPreps: two layers, of which the upper blinks."""
    view = Viewpoint(source)
    layers = {}
    for title, series in (("Raw", view.raw), ("Denoised", Volumes(after))):
        layers[title], panels = wrapped_grid(2, (4.5, 4.5))
        for axes, volume in zip(panels, (0, view.volume), strict=True):
            show(
                axes,
                view.plane(series[volume]),
                view.aspect(view.axis),
                f"{title}, volume {volume}",
                vmin=0,
                vmax=robust_max(view.plane(view.raw[volume])),
            )
    return render("reportlet.html", layers=layers)


def confounds_csv(title: str, raw: Image, denoised: Image) -> str:
    """Tabulate each volume's mean before and after, and its relative mean absolute change."""
    lines = [f"{title}_pre,{title}_post,{title}_change"]
    for volumes in zip(raw.volumes(), denoised.volumes(), strict=True):
        before, after = (np.nan_to_num(v.astype(float), posinf=0, neginf=0) for v in volumes)
        change = abs(after - before).mean() / before.mean() if before.mean() else 0.0
        lines.append(f"{before.mean()},{after.mean()},{change}")
    return "\n".join(lines) + "\n"
