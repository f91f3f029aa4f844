"""The tables of the paper's experiments."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from pydra_difusion.evaluation.experiments import scores, simulation, variations
from pydra_difusion.evaluation.experiments.plan import NOISY, Plan, RunName
from pydra_difusion.files import PathLike, load_json
from pydra_difusion.report.tables import Table
from pydra_difusion.scan.formats import open_image

_ABOUT_TABLE_1 = (
    "PSNR (dB) and SSIM (%) follow the authors: each series is scaled from its minimum to its "
    "maximum, and air counts. The last column is of the tissue alone, unscaled. The paper's "
    "figures are of fastMRI, and its Patch2Self saw two repeats where ours sees all."
)


class Result(NamedTuple):
    """The files that one run gave."""

    denoised: PathLike
    sidecar: PathLike


class Section(NamedTuple):
    """One experiment."""

    title: str
    text: str
    table: Table


def sections(plan: Plan, results: Mapping[RunName, Result], tissue: np.ndarray) -> list[Section]:
    """Every table, with what it shows."""
    subsets, groups = variations.subsets(plan.table), plan.groups
    whole, *_ = subsets.values()
    truth, against = plan.reference, "Figures are against the reference, over the tissue."
    if truth is None:
        truth = plan.data
        against = "Figures are against the raw scan, so they show drift and not quality."

    def scored(
        names: Iterable[str], reference: np.ndarray = truth, shown: np.ndarray = whole
    ) -> Table:
        given = plan.data[..., shown], reference[..., shown], plan.table.select(shown), tissue
        rows = []
        for name in names:
            out = open_image(results[name].denoised).read()
            found = scores.compare(out[..., np.isin(subsets.get(name, whole), shown)], *given)
            steps = scores.steps_taken(load_json(results[name].sidecar))
            figures = f"{found['psnr']:.2f}", f"{found['ssim']:.1f}", f"{found['kept']:.3f}"
            rows.append([name, *figures, f"{steps:.1f}"])
        return Table(["Run", "PSNR", "SSIM", "Contrast kept", "Steps a slice"], rows)

    strengths = scored(groups["csnr"])
    strengths.header.append("Paper's seconds a slice")
    for row in strengths.rows:
        row.append(f"{variations.published_seconds()[row[0]]:g}")
    ddpm = open_image(results[variations.DDPM].denoised).read()
    samplers = scored(groups["samplers"], ddpm)
    for row in (samplers.header, *samplers.rows):
        del row[3]  # the contrast kept means nothing against a result that may have lost it
    spread = f" ± is the standard deviation over {plan.rounds} seeds." * (plan.rounds > 1)
    return [
        Section("Table 1: simulated repeats", _ABOUT_TABLE_1 + spread, _table_1(plan, results)),
        Section("Ablations", against, scored([*groups["ablations"], variations.GAUSSIAN_SAMPLING])),
        Section(
            "Samplers",
            "Figures are against DDPM's result. A PSNR of 100 stands for the same image.",
            samplers,
        ),
        Section(
            "T_c", f"Training is longer in proportion to T_c. {against}", scored(groups["t_c"])
        ),
        Section("CSNR and sampling time", f"Time follows the count of steps. {against}", strengths),
        Section(
            "Mixed b-values and fewer volumes",
            f"Each run is scored on the volumes of the last. {against}",
            scored(subsets, shown=list(subsets.values())[-1]),
        ),
    ]


def _table_1(plan: Plan, results: Mapping[RunName, Result]) -> Table:
    rows = []
    for level in plan.levels:
        for method, published in plan.table_1.items():
            files: list[PathLike] = [plan.repeats_file(level)]
            if method != NOISY:
                files = [results[level, method, seed].denoised for seed in range(plan.rounds)]
            found = np.array([simulation.score(open_image(f).read(), plan.clean) for f in files])
            ours = [f"{x.mean():.2f}" + f" ± {x.std():.2f}" * (len(x) > 1) for x in found.T]
            psnr, ssim = (f"{value:.2f}" for value in published[level])
            rows.append([f"{level + 1}: {method}", ours[0], psnr, ours[1], ssim, ours[2]])
    return Table(
        ["Level", "PSNR", "Paper's PSNR", "SSIM", "Paper's SSIM", "PSNR over tissue"], rows
    )
