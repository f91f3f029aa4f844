"""Counts, lists and volume numbers as people write them."""

import itertools
from collections.abc import Sequence

import numpy as np


def counted(count: int, thing: str) -> str:
    """Format a count, as in "1 spike" and "2 spikes"."""
    return f"{count:,} {thing}{'' if count == 1 else 's'}"


def listed(items: Sequence[str]) -> str:
    """Join items, as in "a, b and c"."""
    return " and ".join(filter(None, (", ".join(items[:-1]), *items[-1:])))


def ranges(numbers: Sequence[int]) -> str:
    """Format rising numbers, as in "0, 3 to 7 and 9"."""
    parts: list[str] = []
    for _, pairs in itertools.groupby(enumerate(numbers), lambda pair: pair[1] - pair[0]):
        run = [str(number) for _, number in pairs]
        parts += [f"{run[0]} to {run[-1]}"] if len(run) > 2 else run
    return listed(parts)


def name_volumes(volumes: np.ndarray, is_b0: np.ndarray | None = None) -> str:
    """Name rising `volumes`, as in "volumes 3 and 9 to 12 (counted from 0)".

    If they are all the volumes that `is_b0` marks, and no others, they are "the b = 0 volumes".
    """
    noun = "volume" if len(volumes) == 1 else "volumes"
    if is_b0 is not None and np.array_equal(volumes, np.flatnonzero(is_b0)):
        return f"the b = 0 {noun}"
    return f"{noun} {ranges(volumes.tolist())} (counted from 0)"
