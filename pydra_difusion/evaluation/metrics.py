"""The stored record of an evaluation, its tidy table, and its verdict."""

import csv
import io
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from pydra_difusion.method.record import was_denoised
from pydra_difusion.support.errors import refusal
from pydra_difusion.support.files import Json, PathLike, load_json

FORMAT_VERSION = 1
RAW, OURS = "raw", "difusion"
REGIONS = ("white_matter", "callosum", "semiovale")  # in which R² is taken
MODELS = ("dti", "csd")
Arms = dict[str, Json]
_NEGLIGIBLE_DB = 0.1


def load_metrics(path: PathLike) -> Json:
    """Read a ``metrics.json``."""
    metrics = load_json(path)
    if metrics["format_version"] > FORMAT_VERSION:
        raise refusal(
            path, f"has the newer format {metrics['format_version']}", "Upgrade pydra-difusion"
        )
    return metrics


def lookup(tree: object, path: str) -> Any:
    """The value at a dotted path, or None if any part of it is unavailable."""
    for key in path.split("."):
        tree = tree.get(key) if isinstance(tree, dict) else None
    return tree


def without_detail(tree: Json) -> Json:
    """`tree` less what only the figures need."""
    return {
        key: without_detail(value) if isinstance(value, dict) else value
        for key, value in tree.items()
        if key != "detail"
    }


def verdict(arms: Arms, sidecar: Json) -> dict[str, str]:
    """Whether denoising helped, judged only by measures against data that it never saw."""
    if (plain := self_verdict(sidecar))["outcome"] != "passed":
        return plain
    findings, signs = [], []
    before, after = (lookup(arms[arm], "reference.image.psnr") for arm in (RAW, OURS))
    if before is not None and after is not None:
        findings.append(f"PSNR against the reference went from {before:.1f} to {after:.1f} dB.")
        signs.append(np.sign(after - before) * (abs(after - before) > _NEGLIGIBLE_DB))
    before, after = (
        lookup(arms[arm], "model_fit.white_matter.dti.held_out.detail.r2") for arm in (RAW, OURS)
    )
    if before and after:
        change = np.subtract(after, before)
        margin = 2 * change.std() / np.sqrt(len(change))
        findings.append(
            "In white matter, the R² with which a tensor predicts raw directions that the "
            "denoiser never saw "
            f"went from {np.mean(before):.3f} to {np.mean(after):.3f} (change "
            f"{change.mean():+.3f} ± {margin:.3f})."
        )
        signs.append(np.sign(change.mean()) * (abs(change.mean()) > margin))
    if not signs:
        return plain | {"text": f"{plain['text']} No held-out or reference measure could be taken."}
    outcome, headline = "unclear", "Denoising made no measurable difference."
    if min(signs) < 0:
        outcome, headline = "harmed", "Denoising made this scan worse on at least one measure."
    elif max(signs) > 0:
        outcome, headline = "helped", "Denoising helped this scan."
    return {
        "outcome": outcome,
        "headline": headline,
        "text": " ".join(findings) + _detail_kept(sidecar),
    }


def self_verdict(sidecar: Json) -> dict[str, str]:
    """What the run's own check allows one to say."""
    if not was_denoised(sidecar):
        return {
            "outcome": "unchanged",
            "headline": "The scan was not denoised.",
            "text": "The warning says why.",
        }
    if sidecar["self_check"] is None:
        return {
            "outcome": "unchecked",
            "headline": "The scan was denoised, but the result could not be checked.",
            "text": "The warning says why. Look for anatomy in the residuals before you use it.",
        }
    if not sidecar["trusted"]:
        return {
            "outcome": "untrusted",
            "headline": "Do not trust this result.",
            "text": "It failed its own check.",
        }
    text = (
        "What was removed has the size of the measured noise, and holds little anatomy or contrast."
    )
    text += _detail_kept(sidecar)
    return {"outcome": "passed", "headline": "The result passed its self-check.", "text": text}


def _detail_kept(sidecar: Json) -> str:
    if not (detail := sidecar.get("detail")):
        return ""
    return (
        f" Of a faint change in one voxel, {detail['kept']:.0%} is kept: "
        f"a resolution of {detail['resolution']:.2f} voxels."
    )


def tidy_table(arms: Arms) -> str:
    """One row a figure: arm, measure, statistic, volume, value, note."""
    rows: list[Sequence[object]] = []
    for arm, measures in arms.items():
        for (measure, *rest), value in _leaves(without_detail(measures)):
            name = ".".join(rest)
            if isinstance(value, list):
                rows += [
                    (arm, measure, name, place, item, None) for place, item in enumerate(value)
                ]
            elif isinstance(value, str):
                rows.append((arm, measure, name, None, None, value))
            else:
                rows.append(
                    (
                        arm,
                        measure,
                        name,
                        None,
                        int(value) if isinstance(value, bool) else value,
                        None,
                    )
                )
    return tsv(("arm", "measure", "statistic", "index", "value", "note"), rows)


def tsv(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A table in which text stays text, even in a spreadsheet, and None is ``n/a``."""

    def cell(value: object) -> object:
        if isinstance(value, str):
            value = " ".join(value.split())
            return f"'{value}" if value.startswith(("=", "+", "-", "@")) else value
        return "n/a" if value is None else value

    text = io.StringIO()
    csv.writer(text, "excel-tab", lineterminator="\n").writerows(
        map(cell, row) for row in (header, *rows)
    )
    return text.getvalue()


def _leaves(tree: object, path: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], object]]:
    if isinstance(tree, dict):
        for key, value in tree.items():
            yield from _leaves(value, (*path, key))
    else:
        yield path, tree
