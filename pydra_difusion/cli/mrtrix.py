"""Reading a dwidenoise command line as one of ``difusion denoise``, and keeping its history."""

import shlex
from contextvars import ContextVar
from itertools import islice, takewhile
from typing import NamedTuple

from pydra_difusion.support.alerts import warn
from pydra_difusion.support.errors import InputError, one_line
from pydra_difusion.support.files import Json
from pydra_difusion.support.version import __version__

#: The words after ``difusion``, as they were typed.
COMMAND_LINE: ContextVar[tuple[str, ...]] = ContextVar("command_line", default=())


class _Option(NamedTuple):
    values: tuple[str, ...] = ()  # what follows it
    ours: tuple[str, ...] = ()  # our option for each value, or our flag
    why_not: str = ""  # if we have none


_OPTIONS = {
    "noise": _Option(("IMAGE",), ("--noise",)),
    "mask": _Option(("IMAGE",), ("--mask",)),
    "nthreads": _Option(("NUMBER",), ("--threads",)),
    "fslgrad": _Option(("BVECS", "BVALS"), ("--bvec", "--bval")),
    "grad": _Option(("FILE",), ("--bvec",)),
    "force": _Option(ours=("--force",)),
    "quiet": _Option(ours=("--quiet",)),
    "info": _Option(ours=("--verbose",)),
    "debug": _Option(ours=("--debug",)),
    "help": _Option(ours=("--help",)),
    "version": _Option(ours=("--version",)),
    "extent": _Option(("WINDOW",), ("--extent",)),
    "estimator": _Option(("NAME",), ("--estimator",)),
    "datatype": _Option(("TYPE",), why_not="the series is read and denoised as float32"),
    "config": _Option(("KEY", "VALUE"), why_not="MRtrix does not read or write the files"),
}
#: Words that could be read as MRtrix's, but have a meaning of their own here.
_OUR_OWN = ("-q", "-v", "-h", "--config", "--noise", "--mask")


def _spelling(name: str, option: _Option) -> str:
    meaning = " and ".join(option.ours) or "ignored"
    return f"  {' '.join([f'-{name}', *option.values]):22}{meaning}"


MRTRIX_HELP = "\n".join(
    [
        "MRtrix-style options, which may be abbreviated:",
        *(_spelling(*each) for each in _OPTIONS.items()),
    ]
)


def with_history(fields: Json) -> Json:
    """Return the ``command_history`` of `fields`, with this command added."""
    earlier = fields.get("command_history") or []
    line = one_line(f"{shlex.join(['difusion', *COMMAND_LINE.get()])}  (version={__version__})")
    return {"command_history": [*(earlier if isinstance(earlier, list) else [earlier]), line]}


def uses_mrtrix_noise() -> bool:
    """Whether the noise map was asked for in MRtrix's spelling, by one who expects its scale."""
    options = takewhile(lambda word: word != "--", COMMAND_LINE.get())
    return "noise" in map(_option_named, options)


def from_dwidenoise(words: list[str]) -> list[str]:
    """Translate MRtrix's options into ours, and warn of each that is left out."""
    if words[:1] != ["denoise"]:
        return words
    ours: list[str] = []
    rest = iter(words)
    for word in rest:
        if word == "--":
            return [*ours, word, *rest]
        if (name := _option_named(word)) is None:
            ours.append("./-" if word == "-" else word)  # the same path, but not like an option
            continue
        option = _OPTIONS[name]
        if len(values := list(islice(rest, len(option.values)))) < len(option.values):
            raise InputError(word, "lacks a value", f"Write -{name} {' '.join(option.values)}")
        if name == "nthreads" and values == ["0"]:  # MRtrix's way to ask for no extra threads
            values = ["1"]
        if not option.ours:
            warn(f"-{name}", [f"is ignored, since {option.why_not}."])
        elif values:
            ours += [f"{flag}={value}" for flag, value in zip(option.ours, values, strict=True)]
        else:
            ours += option.ours
    return ours


def _option_named(word: str) -> str | None:
    """MRtrix takes two dashes as well as one, and any start of a name that fits only one."""
    if not word.startswith("-") or word in ("-", *_OUR_OWN):
        return None
    if word.startswith("--"):
        return word[2:] if word[2:] in _OPTIONS else None
    names = [name for name in _OPTIONS if name.startswith(word[1:])]
    if len(names) > 1:
        raise InputError(word, f"could be -{' or -'.join(names)}", "Write it in full")
    return names[0] if names else None
