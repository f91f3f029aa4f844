"""How true each denoiser's result is."""

from collections.abc import Mapping
from pathlib import Path

from benchmarks.cases import CASES, Case, known
from benchmarks.running import Rows, denoised
from pydra_difusion.evaluation.phantom import make_phantom


def _rows(name: str, case: Case, arms: Mapping[str, str], folder: Path) -> Rows:
    found = [case.judge(denoised(arm, case.data, case.table, folder)) for arm in arms.values()]
    for place, figure in enumerate(found[0]):
        yield [
            "" if place else name,
            figure,
            *(f"{f[figure]:.{1 if ',' in figure else 3}f}" for f in found),
        ]


def _table(arms: Mapping[str, str], folder: Path) -> Rows:
    yield ["Case", "Figure", *arms]
    for name, make in CASES.items():
        yield from _rows(name, make(), arms, folder)


def compare(folder: Path) -> Rows:
    """Every case, by the default and the ``fast`` preset."""
    return _table({"default": "", "fast": "--preset fast"}, folder)


def compare_peers(folder: Path) -> Rows:
    """Every case, by the two implementations of MP-PCA."""
    return _table({"dwidenoise": "dwidenoise", "DIPY MP-PCA": "mppca"}, folder)


def compare_presets(folder: Path) -> Rows:
    """The options that are not run on every case."""
    yield ["Case", "Figure", "Value"]
    floorless = known(make_phantom({1000: 30, 2500: 60}, 6, 20, seed=3), floor=False)
    cache = f"--work-dir {folder / 'work'}"
    for name, case, arm in (
        ("real repeat, `--method paper`", CASES["real repeat"](), "--method paper"),
        ("30 directions, `--method paper`", CASES["30 directions"](), "--method paper"),
        ("two shells against the true signal", floorless, cache),
        ("the same, `--rician`", floorless, f"{cache} --rician"),
        ("real repeat, `--preset best`", CASES["real repeat"](), f"{cache} --preset best"),
    ):
        yield from _rows(name, case, {name: arm}, folder)
