"""What QSIPrep expects of a denoiser besides its images."""

import numpy as np

from pydra_difusion.report.page import render
from pydra_difusion.report.views import Viewpoint, Volumes
from pydra_difusion.scan.formats import Image
from pydra_difusion.scan.source import Source


def flicker_svg(source: Source, after: Image) -> str:
    """Render the before-and-after reportlet of NiPreps: two layers, of which the upper blinks."""
    view = Viewpoint(source)
    layers = {
        title: {volume: view.plane(series[volume]) for volume in (0, view.volume)}
        for title, series in (("Raw", view.raw), ("Denoised", Volumes(after)))
    }
    return render("reportlet.html", layers=layers, ratio=view.width_over_height(view.axis))


def confounds_csv(title: str, raw: Image, denoised: Image) -> str:
    """Tabulate each volume's mean before and after, and its relative mean absolute change."""
    lines = [f"{title}_pre,{title}_post,{title}_change"]
    for volumes in zip(raw.volumes(), denoised.volumes(), strict=True):
        before, after = (np.nan_to_num(v.astype(float), posinf=0, neginf=0) for v in volumes)
        change = abs(after - before).mean() / before.mean() if before.mean() else 0.0
        lines.append(f"{before.mean()},{after.mean()},{change}")
    return "\n".join(lines) + "\n"
