"""The tables of the paper's experiments."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from pydra_difusion.evaluation.experiments import simulation
from pydra_difusion.evaluation.experiments.plan import Plan, Result, RunName
from pydra_difusion.evaluation.experiments.published import NOISY
from pydra_difusion.evaluation.metrics import Arms, lookup, tsv
from pydra_difusion.report.tables import Table, cell
from pydra_difusion.scan.formats import open_image

#: A run's figures by the heading of their column.
Figures = Mapping[str, Mapping[str, float | None]]

_STYLES = {"PSNR": ".2f", "SSIM": ".1f", "Steps a slice": ".1f", "Streamlines": ".0f"}
_R_SQUARED = {
    f"{model.upper()}, {region}": f"model_fit.{region}.{model}.self.r2"
    for model in ("csd", "dti")
    for region in ("callosum", "semiovale")
}
_BUNDLE = {
    "Streamlines": "bundle.streamlines",
    "Relative FBC": "bundle.relative_fbc",
    "Share kept": "bundle.share_kept",
}


def table_of(
    figures: Figures, theirs: Mapping[str, Sequence[float]] | None = None, style: str = ".3f"
) -> Table:
    """One row a run. With `theirs`, each column is followed by the paper's."""
    names = list(next(iter(figures.values())))
    header = [each for name in names for each in (name, f"Paper's {name}")[: 2 if theirs else 1]]
    rows = []
    for run, found in figures.items():
        rows.append([run])
        for place, name in enumerate(names):
            values = [found[name]]
            if theirs:
                values.append(theirs[run][place] if run in theirs else None)
            rows[-1] += [cell(value, _STYLES.get(name, style)) for value in values]
    return Table(["Run", *header], rows)


def joined(*parts: Figures) -> Figures:
    """The columns of all `parts`, for the runs of the first."""
    return {run: {k: v for part in parts for k, v in part[run].items()} for run in parts[0]}


def r_squared(arms: Arms) -> Figures:
    """R² against each run's own values, as the paper takes it."""
    return _looked_up(arms, _R_SQUARED)


def ten_directions(arms: Arms, figure: str) -> Figures:
    """The ``psnr`` or the ``ssim`` of each DTI map."""
    maps = "fa", "md", "rd", "ad"
    return _looked_up(arms, {m.upper(): f"tensor.ten_directions.{m}.{figure}" for m in maps})


def bundles(arms: Arms) -> Figures:
    """The count and the coherence of the streamlines."""
    return _looked_up(arms, _BUNDLE)


def rise_of_snr(arms: Arms) -> Figures:
    """SNR and CNR of scaled slices, less the raw scan's."""
    found = _looked_up(arms, {name.upper(): f"snr.{name}_scaled.mean" for name in ("snr", "cnr")})

    def rise(after: float | None, before: float | None) -> float | None:
        return None if after is None or before is None else after - before

    return {
        run: {name: rise(value, found[NOISY][name]) for name, value in figures.items()}
        for run, figures in found.items()
        if run != NOISY
    }


def _looked_up(arms: Arms, paths: Mapping[str, str]) -> Figures:
    return {run: {name: lookup(arm, p) for name, p in paths.items()} for run, arm in arms.items()}


def table_1(plan: Plan, results: Mapping[RunName, Result]) -> Table:
    """Each method at each level of noise, as the mean ± the standard deviation of the rounds."""
    rows = []
    for level in plan.levels:
        for method, theirs in plan.published.table_1.items():
            files = [plan.repeats_file(level)]
            if method != NOISY:
                files = [results[level, method, seed].denoised for seed in range(plan.rounds)]
            found = np.array([simulation.score(open_image(f).read(), plan.clean) for f in files])
            ours = [f"{x.mean():.2f}" + f" ± {x.std():.2f}" * (len(x) > 1) for x in found.T]
            psnr, ssim = (f"{value:.2f}" for value in theirs[level])
            rows.append([f"{level + 1}: {method}", ours[0], psnr, ours[1], ssim, ours[2]])
    return Table(
        ["Level", "PSNR", "Paper's PSNR", "SSIM", "Paper's SSIM", "PSNR over tissue"], rows
    )


def as_tsv(tables: Iterable[tuple[str, Table]]) -> str:
    """Every figure of the titled `tables`, one a row."""

    def numbers(text: str) -> list[float | None]:
        value, _, spread = text.partition(" ± ")
        return [None if each in ("", "n/a") else float(each) for each in (value, spread)]

    cells = [
        (title, run, column, *numbers(text))
        for title, table in tables
        for run, *texts in table.rows
        for column, text in zip(table.header[1:], texts, strict=True)
    ]
    return tsv(("table", "run", "figure", "value", "sd"), cells)
