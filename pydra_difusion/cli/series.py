"""The series of one ``difusion denoise`` command, which ``--and`` parts."""

from collections.abc import Sequence
from pathlib import Path
from typing import TypeVar

import attrs

from pydra_difusion.cli.options import (
    ExecutionOptions,
    GeneralOptions,
    MethodOptions,
    OutputOptions,
    SamplingOptions,
    ScanOptions,
)
from pydra_difusion.support.errors import refusal

AND = "--and"
Options = TypeVar("Options", bound=attrs.AttrsInstance)
#: The options that hold for all series, wherever they stand. None stands for all of a record's.
_SHARED = {
    "outputs": ("draws",),
    "scan": ("mask", "noise_in"),
    **dict.fromkeys(("method", "sampling", "execution", "general")),
}


@attrs.frozen
class SeriesOptions:
    """All that the command says about one series."""

    dwi: Path
    out: Path
    outputs: OutputOptions = OutputOptions()
    scan: ScanOptions = ScanOptions()
    method: MethodOptions = MethodOptions()
    sampling: SamplingOptions = SamplingOptions()
    execution: ExecutionOptions = ExecutionOptions()
    general: GeneralOptions = GeneralOptions()


def split_at_and(words: list[str]) -> list[list[str]]:
    """A ``denoise`` command for each series that `words` name."""
    commands: list[list[str]] = [[]]
    for place, word in enumerate(words):
        if word == AND and words[0] == "denoise" and "--" not in words[:place]:
            commands.append(["denoise"])
        else:
            commands[-1].append(word)
    return commands


def with_shared_options(series: Sequence[SeriesOptions]) -> list[SeriesOptions]:
    """Each of the `series`, with the options that any of them was given for all."""
    shared = {
        record: _given([getattr(each, record) for each in series], names)
        for record, names in _SHARED.items()
    }
    return [
        attrs.evolve(each, **{r: attrs.evolve(getattr(each, r), **shared[r]) for r in shared})
        for each in series
    ]


def _given(records: Sequence[Options], names: Sequence[str] | None) -> dict[str, object]:
    given = {}
    for name, field in attrs.fields_dict(type(records[0])).items():
        values = {getattr(record, name) for record in records} - {field.default}
        if values and name in (names or [name]):
            if len(values) > 1:
                both = " and ".join(sorted(map(str, values)))
                cause = f"holds for all series, and is given as {both}"
                raise refusal(f"--{name.replace('_', '-')}", cause, "Give it once")
            given[name] = values.pop()
    return given
