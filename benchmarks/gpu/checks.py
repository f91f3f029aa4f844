"""What a check is: a function that yields figures, each with its limit."""

from collections.abc import Callable, Iterator
from typing import NamedTuple


class Finding(NamedTuple):
    """One figure, and whether it is as it must be. A time has no verdict."""

    what: str
    value: float
    unit: str = ""
    limit: float | None = None

    @property
    def passed(self) -> bool:
        """False too if the figure is not a number."""
        return self.limit is None or abs(self.value) <= self.limit

    def __str__(self) -> str:
        if self.passed:
            return f"{self.what} {self.value:z.2f}{self.unit}"
        return f"{self.what} {self.value:.3g}{self.unit} (limit {self.limit:g}{self.unit})"


Findings = Iterator[Finding]
Check = Callable[[], Findings]


class CheckError(Exception):
    """A check did not come to what it was meant to test."""
