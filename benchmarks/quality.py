"""How true each denoiser's result is."""

from collections.abc import Callable, Mapping
from pathlib import Path

from benchmarks.cases import CASES, Case, known, retest
from benchmarks.running import PEERS, Rows, available, denoised
from pydra_difusion.evaluation.phantom import make_phantom


def table(arms: Mapping[str, str], cases: Mapping[str, Callable[[], Case]], folder: Path) -> Rows:
    """Each figure of each case, with a column for each arm."""
    yield ["Case", "Figure", *arms]
    for name, case in available(cases):
        found = [case.judge(denoised(arm, case.data, case.table, folder)) for arm in arms.values()]
        for place, figure in enumerate(found[0]):
            values = (f"{each[figure]:.{1 if ',' in figure else 3}f}" for each in found)
            yield ["" if place else name, figure, *values]


def compare(folder: Path) -> Rows:
    """Every case, by the default, at full strength, and by the ``fast`` preset."""
    cache = f"--work-dir {folder / 'work'}"
    arms = {"default": cache, "`--detail 0`": f"{cache} --detail 0", "`fast`": "--preset fast"}
    return table(arms, CASES, folder)


def compare_peers(folder: Path) -> Rows:
    """Every case, by the peers."""
    return table(PEERS, CASES, folder)


def over_seeds(folder: Path) -> Rows:
    """The range of the headline figures over three seeds."""
    case = retest()
    found = [case.judge(denoised(f"--seed {n}", case.data, case.table, folder)) for n in range(3)]
    yield ["Figure", "Least", "Most"]
    for figure in found[0]:
        values = [each[figure] for each in found]
        yield [figure, f"{min(values):.3f}", f"{max(values):.3f}"]


def compare_presets(folder: Path) -> Rows:
    """The options that are not run on every case."""

    def floorless() -> Case:
        return known(make_phantom({1000: 30, 2500: 60}, 6, 20, seed=3), floor=False)

    cache = f"--work-dir {folder / 'work'}"
    yield ["Case", "Figure", "Value"]
    for name, make, arm in (
        ("two shells against the true signal, `--no-rician`", floorless, cache),
        ("the same, by default", floorless, f"{cache} --rician"),
        ("real repeat, `--preset best`", retest, "--preset best"),
    ):
        yield from list(table({name: arm}, {name: make}, folder))[1:]
