"""The HTML pages. Each is one file that needs no network, and can be read without scripts.

The templates own the layout. They call the modules of this package for figures and sentences.
"""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import jinja2
import numpy as np

from pydra_difusion.evaluation.metrics import OURS, lookup, unavailable_reasons
from pydra_difusion.evaluation.verdict import self_verdict
from pydra_difusion.report import canvas, methods, pictures, plots, tables, wording
from pydra_difusion.report.quality import faults_table
from pydra_difusion.report.viewer import panel
from pydra_difusion.report.views import Stills, Viewpoint
from pydra_difusion.support.files import Json
from pydra_difusion.support.version import CODE_VERSION

if TYPE_CHECKING:  # it loads DIPY, which the short report does without
    from pydra_difusion.evaluation.regions import Regions

#: By arm, its still images and its part of the viewer's data, from `Contents.arm`.
Shown = Mapping[str, tuple[Stills, Json]]
_Value = TypeVar("_Value")

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("pydra_difusion.report"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
)
_TEMPLATES.globals.update(
    canvas=canvas,
    methods=methods,
    panel=panel,
    pictures=pictures,
    plots=plots,
    tables=tables,
    wording=wording,
    faults_table=faults_table,
    unavailable_reasons=unavailable_reasons,
)
_TEMPLATES.filters.update(
    cell=tables.cell, lookup=lookup, counted=wording.counted, significant=wording.significant
)


def render(template: str, **values: object) -> str:
    """Fill a template. Every value is escaped."""
    with warnings.catch_warnings(action="ignore"):  # such as a font that lacks a user's glyph
        return _TEMPLATES.get_template(template).render(values, version=CODE_VERSION)


def run_page(title: str, view: Viewpoint, shown: Shown, sigma: np.ndarray, run: Json) -> str:
    """Render the short report of one run, from its map of σ and its sidecar."""
    context = _run_context(title, view, shown, sigma, run)
    return render("run.html", verdict=self_verdict(run), **context)


def evaluation_page(
    title: str,
    view: Viewpoint,
    shown: Shown,
    sigma: np.ndarray,
    record: Json,
    regions: "Regions",
    bundles: Mapping[str, Path],
) -> str:
    """Render the full report, from the content of ``metrics.json`` and each arm's tractogram."""
    context = _run_context(title, view, shown, sigma, record["denoising"])
    return render(
        "evaluation.html",
        record=record,
        verdict=record["verdict"],
        arms=_rename_ours(record["arms"], context["name"]),
        bundles=_rename_ours(bundles, context["name"]),
        masks=regions.masks,
        **context,
    )


def _run_context(title: str, view: Viewpoint, shown: Shown, sigma: np.ndarray, run: Json) -> Json:
    """The variables of run.html. A page names our arm after its method."""
    method = run["settings"]["method"]
    name = f"{method} (this run)" if method in shown else method
    shown = _rename_ours(shown, name)
    packed = {arm: data for arm, (_, data) in shown.items()}
    return {
        "title": title,
        "view": view,
        "sigma": sigma,
        "run": run,
        "name": name,
        "stills": {arm: stills for arm, (stills, _) in shown.items()},
        "scan": panel.viewer_data(packed, name, run),
        "quality": packed[name]["quality"],
    }


def _rename_ours(arms: Mapping[str, _Value], name: str) -> dict[str, _Value]:
    return {name if arm == OURS else arm: value for arm, value in arms.items()}
