"""How true each denoiser's result is."""

from collections.abc import Callable, Mapping
from pathlib import Path

from benchmarks.cases import CASES, Case
from benchmarks.running import PEERS, Rows, available, denoised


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
