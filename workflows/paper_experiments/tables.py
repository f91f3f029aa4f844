"""The tables of the paper's experiments."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from paper_experiments import simulation
from paper_experiments.plan import Plan
from paper_experiments.published import NOISY
from pydra_difusion.evaluation.metrics import Arms, lookup, tidy_rows, tsv
from pydra_difusion.report.tables import Table, cell
from pydra_difusion.scan.formats import open_image
from pydra_difusion.support.files import Json, PathLike

#: By heading, each run's value or None. The runs of the first column are the table's rows.
Columns = dict[str, Json]

_STYLES = {"PSNR": ".2f", "SSIM": ".1f", "Steps a slice": ".1f", "Streamlines": ".0f"}


def table_of(
    columns: Columns, published: Mapping[str, Sequence[float]] | None = None, style: str = ".3f"
) -> Table:
    """Format one row a run. With the `published` rows, each column is followed by the paper's."""
    runs = list(next(iter(columns.values())))
    cells = {"Run": runs}
    for index, (heading, values) in enumerate(columns.items()):
        cells[heading] = [cell(values.get(run), _STYLES.get(heading, style)) for run in runs]
        if published:
            theirs = {run: row[index] for run, row in published.items()}
            cells[f"Paper's {heading}"] = [cell(theirs.get(run), style) for run in runs]
    return Table(list(cells), list(zip(*cells.values(), strict=True)))


def metric_columns(arms: Arms, paths: Mapping[str, str]) -> Columns:
    """Look up a column for each heading's dotted path in the arms' metrics."""
    return {
        heading: {run: lookup(arm, path) for run, arm in arms.items()}
        for heading, path in paths.items()
    }


def unavailable_reasons(arms: Arms, measure: str) -> list[str]:
    """List why parts of a measure are unavailable in any arm, each reason once."""
    rows = (row for arm in arms.values() for row in tidy_rows({measure: arm[measure]}))
    return list(dict.fromkeys(row.note for row in rows if row.note))


def snr_gain(arms: Arms) -> Columns:
    """SNR and CNR of scaled slices, less the raw scan's."""
    paths = {"SNR": "snr.snr_scaled.mean", "CNR": "snr.cnr_scaled.mean"}
    columns = metric_columns(arms, paths)
    for values in columns.values():
        raw = values.pop(NOISY)
        values.update({run: raw and value and value - raw for run, value in values.items()})
    return columns


def table_1(plan: Plan, files: Mapping[tuple[int, str], Sequence[PathLike]]) -> Table:
    """Score the `files` of each level and method, as the mean ± the SD of the rounds."""
    rows = []
    for (level, method), rounds in files.items():
        scores = np.array([simulation.score(open_image(f).read(), plan.clean) for f in rounds])
        psnr, ssim, tissue_psnr = (
            f"{x.mean():.2f} ± {x.std():.2f}" if len(x) > 1 else f"{x[0]:.2f}" for x in scores.T
        )
        their_psnr, their_ssim = (f"{x:.2f}" for x in plan.published.table_1[method][level])
        rows.append([f"{level + 1}: {method}", psnr, their_psnr, ssim, their_ssim, tissue_psnr])
    header = ["Level", "PSNR", "Paper's PSNR", "SSIM", "Paper's SSIM", "PSNR over tissue"]
    return Table(header, rows)


def as_tsv(tables: Iterable[tuple[str, Table]]) -> str:
    """Format the titled `tables` as TSV, one cell a row."""

    def mean_and_sd(text: str) -> list[float | None]:
        mean, _, sd = text.partition(" ± ")
        return [None if each in ("", "n/a") else float(each) for each in (mean, sd)]

    cells = [
        (title, run, column, *mean_and_sd(text))
        for title, table in tables
        for run, *texts in table.rows
        for column, text in zip(table.header[1:], texts, strict=True)
    ]
    return tsv(("table", "run", "figure", "value", "sd"), cells)
