"""The tables of a report, as rows of text."""

from collections.abc import Iterator
from typing import NamedTuple

from pydra_difusion.evaluation.metrics import KINDS, MODELS, RAW, REGIONS, Arms, lookup
from pydra_difusion.method.trust.self_check import LIMITS
from pydra_difusion.support.files import Json


class Table(NamedTuple):
    """A header, and rows whose first cell names them."""

    header: list[str]
    rows: list[list[str]]


_FIT, _NOISE = "model_fit.white_matter", "noise.white_matter"
_SIDES = {1: "1 voxel", 2: "2³ voxels", 3: "3³ voxels"}
_MAPS = {"fa": "FA", "md": "MD", "direction": "direction"}
#: Each map of a region: its title, and what it is multiplied by.
REGIONAL = {
    "fa": ("FA", 1),
    **{name: (f"{name.upper()} (µm²/ms)", 1000) for name in ("md", "ad", "rd")},
    "mk": ("Kurtosis", 1),
}
COLUMNS: dict[str, dict[str, tuple[str, str]]] = {
    "arms": {
        **{f"Worth, {title}": (f"worth.{name}", ".1f") for name, title in _MAPS.items()},
        "Detail kept": ("planted.side_1.kept", ".0%"),
        "Crossing kept": ("planted.crossing", "z.0%"),
        "Crossings found": ("reference.crossings.found", ".0%"),
        "Net gain, dB": ("planted.net_gain_db", "+z.1f"),
        "Error removed, dB": ("repeat.brain.error.removed_db", "z.1f"),
        "Held-out R²": (f"{_FIT}.dti.held_out.r2", ".3f"),
        "Mean FA": ("tensor.white_matter.fa", ".3f"),
    },
    "planted": {
        **{title: (f"planted.side_{side}.kept", ".0%") for side, title in _SIDES.items()},
        **{f"1 voxel, {kind}": (f"planted.side_1.{kind}", ".0%") for kind in KINDS},
        "3³ voxels, crossing": ("planted.crossing", "z.0%"),
        "Resolution, voxels": ("planted.resolution", ".2f"),
        "Resolution, mm": ("planted.resolution_mm", ".1f"),
    },
    "noise": {
        title: (f"{_NOISE}.{part}.{path}", style)
        for part in ("left", "removed")
        for title, path, style in (
            (f"Variance {part}", "variance", ".0%"),
            *((f"Correlation {part}, {axis}", f"correlation.{axis}", "z.2f") for axis in "ijk"),
        )
    },
    "detection": {
        f"{name.upper()}, {title}": (f"detection.{name}.side_{side}", ".0%")
        for name in ("fa", "md")
        for side, title in _SIDES.items()
    },
    "repeat": {
        "Error removed, dB": ("repeat.brain.error.removed_db", "z.1f"),
        "With the repeat as stored, dB": ("repeat.brain.as_stored.removed_db", "z.1f"),
        "In white matter, dB": ("repeat.white_matter.error.removed_db", "z.1f"),
        "Contrast kept": ("repeat.white_matter.error.contrast_kept", ".3f"),
        **{
            f"{title} of {name.upper()}": (f"repeat.white_matter.retest.{name}.{key}", style)
            for name in ("fa", "md")
            for title, key, style in (("CoV", "cov", ".1%"), ("ICC", "icc", ".3f"))
        },
    },
    **{
        kind: {
            f"{region.replace('_', ' ')}, {model.upper()}": (
                f"model_fit.{region}.{model}.{kind}.r2",
                ".3f",
            )
            for region in REGIONS
            for model in MODELS
        }
        for kind in ("held_out", "self")
    },
    "ten": {
        f"{name.upper()} {figure.upper()}": (f"tensor.ten_directions.{name}.{figure}", style)
        for name in ("fa", "md", "ad", "rd")
        for figure, style in (("psnr", ".1f"), ("ssim", ".3f"))
    },
    "bundle": {
        "Seeds": ("bundle.seeds", "d"),
        "Streamlines": ("bundle.streamlines", "d"),
        "Local FBC": ("bundle.local_fbc", ".4f"),
        "Relative FBC": ("bundle.relative_fbc", ".3f"),
        "Kept": ("bundle.share_kept", ".0%"),
        "DIPY's relative FBC": ("bundle.dipy_relative_fbc", ".3f"),
    },
    "reference": {
        "PSNR, dB": ("reference.image.psnr", ".2f"),
        "SSIM": ("reference.image.ssim", ".3f"),
        "FA error": ("reference.tensor.fa_rmse", ".3f"),
        "FA bias": ("reference.tensor.fa_bias", "+.3f"),
        "MD error, mm²/s": ("reference.tensor.md_rmse", ".1e"),
        "Angle (°)": ("reference.tensor.angle", ".1f"),
        "Contrast kept": ("reference.tensor.contrast_kept", ".3f"),
        "Crossings found": ("reference.crossings.found", ".0%"),
        "False crossings": ("reference.crossings.false", ".1%"),
    },
}
CHECK_NAMES = {
    "residual_over_sigma": "Size of the residual, over the noise",
    "predictable_residual": "What other volumes predict of it, over the noise's variance",
    "anatomy_in_residual": "Fine anatomy in the residual",
    "contrast_in_residual": "Directional contrast in the residual",
    "mean_drift": "Largest drift of a volume's mean",
}


def cell(value: float | None, style: str) -> str:
    """A figure as text."""
    return "n/a" if value is None else format(value, style if abs(value) < 1e7 else ".1e")


def arm_table(arms: Arms, name: str) -> Table | None:
    """One of `COLUMNS`, less those that no arm has. A star marks an approximate figure."""
    columns = {
        k: v
        for k, v in COLUMNS[name].items()
        if any(lookup(a, v[0]) is not None for a in arms.values())
    }
    rows = []
    for arm, measures in arms.items():
        star = "*" if lookup(measures, "model_fit.held_out_is_approximate") else ""
        cells = [
            cell(lookup(measures, path), style) + star * ("held_out" in path)
            for path, style in columns.values()
        ]
        rows.append([arm, *cells])
    return Table(["Arm", *columns], rows) if columns else None


def verdict_table(arms: Arms, verdict: Json) -> Table | None:
    """The chief figures of each arm, and its outcome."""
    if (table := arm_table(arms, "arms")) is None:
        return None
    outcomes = ["", *verdict["arms"].values()]
    rows = [[*row, outcome] for row, outcome in zip(table.rows, outcomes, strict=True)]
    return Table([*table.header, "Verdict"], rows)


def regional_tables(arms: Arms) -> dict[str, Table]:
    """For each map, its mean in each region, and each arm's shift from the raw scan's."""
    regions = {k: v for k, v in arms[RAW]["regional"].items() if lookup(v, "voxels")}

    def shown(arm: str, region: str, name: str, scale: float) -> str:
        found = arms[arm]["regional"][region][name]
        shift = "" if arm == RAW else f" ({cell(found.get('shift_percent'), '+z.1f')}%)"
        return cell(scale * found["mean"], ".3f") + shift

    return {
        title: Table(
            ["Region", "Voxels", *arms],
            [
                [region, f"{raw['voxels']:,}", *(shown(arm, region, name, scale) for arm in arms)]
                for region, raw in regions.items()
            ],
        )
        for name, (title, scale) in REGIONAL.items()
        if any(name in raw for raw in regions.values())
    }


def check_table(run: Json) -> Table | None:
    """The self-check's figures beside their limits."""
    if not run["self_check"]:
        return None
    rows = [
        [
            text,
            cell(run["self_check"][key], ".3f" if key == "mean_drift" else ".2f"),
            f"{LIMITS[key][0]:g}",
        ]
        for key, text in CHECK_NAMES.items()
        if key in run["self_check"]
    ]
    return Table(["Figure", "This run", "Warning above"], rows)


def reasons(arms: Arms, measure: str) -> list[str]:
    """Why parts of a measure are unavailable, each reason once."""

    def walk(tree: object) -> Iterator[str]:
        if isinstance(tree, dict):
            yield from (
                [tree["unavailable"]]
                if "unavailable" in tree
                else (r for v in tree.values() for r in walk(v))
            )

    return list(dict.fromkeys(reason for arm in arms.values() for reason in walk(arm[measure])))
