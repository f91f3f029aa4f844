"""The HTML pages. Each is one file that needs no network, and can be read without scripts.

The templates own the layout. They call the modules of this package for figures and sentences.
"""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import jinja2
import numpy as np

from pydra_difusion.evaluation.metrics import OURS, RAW, lookup
from pydra_difusion.evaluation.verdict import self_verdict
from pydra_difusion.report import canvas, methods, pictures, tables, wording
from pydra_difusion.report.quality import faults_table
from pydra_difusion.report.study.judging import judge
from pydra_difusion.report.study.rows import Row
from pydra_difusion.report.viewer.contents import Arm, Contents
from pydra_difusion.report.views import Viewpoint
from pydra_difusion.support.files import Json
from pydra_difusion.support.version import CODE_VERSION
from pydra_difusion.support.words import counted

if TYPE_CHECKING:  # it loads DIPY, which the short report does without
    from pydra_difusion.evaluation.regions import Regions

#: What `Contents.arm` made of each arm, by name.
Shown = Mapping[str, Arm]

_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader("pydra_difusion.report"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
)
_TEMPLATES.globals.update(
    canvas=canvas,
    methods=methods,
    pictures=pictures,
    tables=tables,
    wording=wording,
    faults_table=faults_table,
)
_TEMPLATES.filters.update(
    cell=tables.cell, lookup=lookup, counted=counted, significant=wording.significant
)


def render(template: str, **values: object) -> str:
    """Fill a template. Every value is escaped."""
    with warnings.catch_warnings(action="ignore"):  # such as a font that lacks a user's glyph
        return _TEMPLATES.get_template(template).render(values, version=CODE_VERSION)


def run_page(title: str, contents: Contents, sigma: np.ndarray, run: Json) -> str:
    """Render the short report of one run, from its map of σ and its sidecar."""
    shown = {RAW: contents.arm(contents.view.raw), OURS: contents.arm(contents.ours)}
    context = _run_context(title, contents.view, shown, sigma, run)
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
        arms=record["arms"],
        bundles=bundles,
        masks=regions.masks,
        **context,
    )


def _run_context(title: str, view: Viewpoint, shown: Shown, sigma: np.ndarray, run: Json) -> Json:
    """The variables of run.html."""
    return {
        "title": title,
        "view": view,
        "sigma": sigma,
        "run": run,
        "name": OURS,
        "shown": shown,
        "reasons": _reasons_to_look(run, shown[OURS].contents.quality.record),
    }


def _reasons_to_look(run: Json, quality: Json) -> list[str]:
    """The run's warnings and the limits that it is past, as a study of it alone would give them."""
    row = Row.of("", run, quality, None)
    judge([row])
    reasons = dict.fromkeys([*row.why, *run["warnings"]])
    return [reason for reason in reasons if reason != row.verdict["headline"]]
