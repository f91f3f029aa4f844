"""The series of one ``difusion denoise`` command, which ``--and`` separates."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import attrs

from pydra_difusion.cli.options import OutputOptions, RunOptions, ScanOptions
from pydra_difusion.support.errors import InputError

AND = "--and"


@attrs.frozen
class SeriesOptions:
    """All that the command says about one series."""

    dwi: Path
    out: Path
    outputs: OutputOptions = OutputOptions()
    scan: ScanOptions = ScanOptions()
    options: RunOptions = RunOptions()


def split_at_and(words: list[str]) -> list[list[str]]:
    """Return a ``denoise`` command for each series that `words` name."""
    commands: list[list[str]] = [[]]
    for index, word in enumerate(words):
        if word == AND and words[0] == "denoise" and "--" not in words[:index]:
            commands.append(["denoise"])
        else:
            commands[-1].append(word)
    return commands


def with_shared_options(given: list[SeriesOptions]) -> list[SeriesOptions]:
    """Give every series the options that hold for all, after whichever series they stand."""
    options = _shared("options", given)
    draws = _shared("draws", [each.outputs for each in given])
    images = {name: _shared(name, [each.scan for each in given]) for name in ("mask", "noise_in")}
    return [
        attrs.evolve(
            each,
            outputs=attrs.evolve(each.outputs, draws=draws),
            scan=attrs.evolve(each.scan, **images),
            options=options,
        )
        for each in given
    ]


def _shared(name: str, records: Sequence[Any]) -> Any:
    """Return the one value that any of the `records` gives an option, or else its default.

    A group of options is merged option by option.
    """
    default = attrs.fields_dict(type(records[0]))[name].default
    values = [getattr(record, name) for record in records]
    if attrs.has(group := type(default)):
        return group(**{option: _shared(option, values) for option in attrs.fields_dict(group)})
    given = set(values) - {default}
    if len(given) > 1:
        cause = f"holds for all series, and is given as {' and '.join(sorted(map(str, given)))}"
        raise InputError(f"--{name.replace('_', '-')}", cause, "Give it once")
    return given.pop() if given else default
