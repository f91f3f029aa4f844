"""What QSIPrep expects of a denoiser besides its images."""

import numpy as np

from pydra_difusion.report.canvas import data_uri, show
from pydra_difusion.report.pictures import brightest, panels_for
from pydra_difusion.report.views import Viewpoint, Volumes
from pydra_difusion.scan.formats import Image
from pydra_difusion.scan.source import Source


def flicker_svg(source: Source, after: Image) -> str:
    """The before and after reportlet of NiPreps: two layers, of which the upper blinks."""
    view, layers = Viewpoint(source), []
    raw, denoised = view.preview(view.raw), view.preview(Volumes(after))
    for preview, title, layer, kind in (
        (raw, "Raw", "moving-image", "background-svg"),
        (denoised, "Denoised", "fixed-image", "foreground-svg"),
    ):
        figure, panels = panels_for(2, (4.5, 4.5))
        for axes, key, volume in zip(panels, ("first", "weighted"), (0, view.volume), strict=True):
            show(
                axes,
                preview[key],
                view.aspect(),
                f"{title}, volume {volume}",
                vmin=0,
                vmax=brightest(raw[key]),
            )
        image = f'<image width="900" height="450" xlink:href="{data_uri(figure)}"/>'
        layers.append(f'<g class="{kind}"><g id="{layer}">{image}</g></g>')
    style = (
        "@keyframes blink { from { opacity: 1 } to { opacity: 0 } }"
        ".foreground-svg { animation: blink 1s ease-in-out infinite alternate }"
        ".foreground-svg:hover { animation-play-state: paused }"
    )
    spaces = 'xmlns="http://www.w3.org/2000/svg" xmlns:xlink="http://www.w3.org/1999/xlink"'
    return f'<svg {spaces} viewBox="0 0 900 450"><style>{style}</style>{"".join(layers)}</svg>\n'


def confounds_csv(title: str, raw: Image, denoised: Image) -> str:
    """Each volume's mean before and after, and its mean absolute change over the mean before."""
    lines = [f"{title}_pre,{title}_post,{title}_change"]
    for volumes in zip(raw.volumes(), denoised.volumes(), strict=True):
        before, after = (np.nan_to_num(v.astype(float), posinf=0, neginf=0) for v in volumes)
        change = abs(after - before).mean() / before.mean() if before.mean() else 0.0
        lines.append(f"{before.mean()},{after.mean()},{change}")
    return "\n".join(lines) + "\n"
