"""The HTML pages. Each is one file that needs no network, and can be read without scripts."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import jinja2
import numpy as np

from pydra_difusion.evaluation.metrics import OURS, RAW, lookup
from pydra_difusion.evaluation.verdict import self_verdict
from pydra_difusion.report import methods, pictures, plots, tables, wording
from pydra_difusion.report.canvas import data_uri
from pydra_difusion.report.quality import faults_table
from pydra_difusion.report.viewer import panel
from pydra_difusion.report.views import Preview, Viewpoint
from pydra_difusion.support.files import Json
from pydra_difusion.support.version import CODE_VERSION

if TYPE_CHECKING:  # it loads DIPY, which the short report does without
    from pydra_difusion.evaluation.regions import Regions

#: Each arm's still planes and its part of the viewer's data, from `Contents.arm`.
Shown = Mapping[str, tuple[Preview, Json]]
_Arm = TypeVar("_Arm")


def render(template: str, **values: object) -> str:
    """Fill a template. Every value is escaped."""
    pages = jinja2.Environment(
        loader=jinja2.PackageLoader("pydra_difusion.report"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    pages.filters |= {"data_uri": data_uri, "figure": wording.figure, "counted": wording.counted}
    with warnings.catch_warnings(action="ignore"):  # such as a font that lacks a user's glyph
        return pages.get_template(template).render(version=CODE_VERSION, **values)


def run_page(title: str, view: Viewpoint, shown: Shown, sigma: np.ndarray, run: Json) -> str:
    """The short report of one run."""
    return render(
        "run.html", verdict=self_verdict(run), **_about_run(title, view, shown, sigma, run)
    )


def evaluation_page(
    title: str,
    view: Viewpoint,
    shown: Shown,
    sigma: np.ndarray,
    record: Json,
    regions: "Regions",
    bundles: Mapping[str, Path],
) -> str:
    """The full report."""
    run = record["denoising"]
    arms, values = _named(record["arms"], run), _about_run(title, view, shown, sigma, run)
    values["methods"] += methods.evaluation_methods(record)
    values["citations"] = [
        *methods.citations([run["settings"]["method"], *arms]),
        *methods.EVALUATION_CITATIONS.values(),
    ]
    with warnings.catch_warnings(action="ignore"):
        values["figures"] |= {
            "regions": pictures.regions_used(view, regions.masks),
            "snr": plots.snr_boxes(arms),
            "scatter": plots.fit_scatter(arms),
            "bundles": pictures.bundles(
                {values["name"] if k == OURS else k: v for k, v in bundles.items()}
            ),
        }
    return render(
        "evaluation.html",
        verdict=record["verdict"],
        ranking=wording.ranking(record["verdict"], arms),
        judged_by=lookup(record["arms"][OURS], "worth.judged_by"),
        lost=wording.lesions_lost(arms),
        regions=record["regions"],
        moved=record["alignment"],
        blur=record["blur_fwhm_mm"],
        summary=tables.verdict_table(arms, record["verdict"]),
        regional=tables.regional_tables(arms),
        tables={name: tables.arm_table(arms, name) for name in tables.COLUMNS},
        reasons={measure: tables.reasons(arms, measure) for measure in arms[RAW]},
        approximate=any(lookup(arm, "model_fit.held_out_is_approximate") for arm in arms.values()),
        **values,
    )


def _named(arms: Mapping[str, _Arm], run: Json) -> dict[str, _Arm]:
    """The arms under the names that a page shows. Ours has that of its method."""
    method = run["settings"]["method"]
    name = f"{method} (this run)" if method in arms else method
    return {name if arm == OURS else arm: value for arm, value in arms.items()}


def _about_run(title: str, view: Viewpoint, shown: Shown, sigma: np.ndarray, run: Json) -> Json:
    our_stills, ours = shown[OURS]
    shown, quality = _named(shown, run), ours["quality"]
    untouched = np.flatnonzero(~our_stills["removed"].any(1)).tolist()
    previews = {name: stills for name, (stills, _) in shown.items()}
    packed = {name: data for name, (_, data) in shown.items()}
    return {
        "title": title,
        "run": run,
        "name": list(shown)[1],
        "volume": view.volume,
        "quality": quality | panel.describe_faults(our_stills, ours),
        "faults_found": wording.faults_found(quality["counts"]),
        "faults_table": faults_table(quality),
        "left_alone": wording.left_alone(run, untouched, view.gradients),
        "viewer": panel.describe(view, previews, packed, run),
        "check": tables.check_table(run),
        "methods": methods.denoising_methods(run),
        "citations": methods.citations([run["settings"]["method"]]),
        "figures": {
            "planes": pictures.before_and_after(view, previews),
            "residuals": pictures.residuals(view, previews),
            "colour_fa": pictures.colour_fa(view, previews),
            "sigma": pictures.noise_map(view, sigma),
            "loss": plots.loss_curve(run),
            "stops": plots.stopping_steps(run),
        },
    }
