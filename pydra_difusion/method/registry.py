"""Every denoiser, by name. Settings, ``--method``, ``--compare`` and the report derive from it."""

import shutil
from numbers import Integral

from pydra_difusion.method.denoisers import baselines, classical, matched, paper, twin
from pydra_difusion.method.entry import Entry
from pydra_difusion.support.defaults import MAX_DRAWS
from pydra_difusion.support.errors import InputError
from pydra_difusion.support.fields import unknown

#: The first is the default.
REGISTRY: dict[str, Entry] = {
    entry.name: entry
    for entry in (twin.ENTRY, paper.ENTRY, matched.ENTRY, *classical.ENTRIES, *baselines.ENTRIES)
}


def require_denoiser(source: str, name: str, here: bool = True) -> Entry:
    """The entry of `name`, unless it is unknown, or is to run `here` and is not installed."""
    if name not in REGISTRY:
        raise unknown(source, "a denoiser that can be run", name, REGISTRY)
    entry = REGISTRY[name]
    if here and entry.program and not shutil.which(entry.program[0]):
        program, package = entry.program
        raise InputError(
            source, f"{program} is not on the PATH", f"Install {package}, or leave it out"
        )
    return entry


def require_error_bars(method: str, draws: object = 0) -> None:
    """Refuse a `method` that cannot tell its error, or a number of `draws` that is none."""
    if not REGISTRY[method].has_error_bars:
        able = " or ".join(name for name, entry in REGISTRY.items() if entry.has_error_bars)
        hint = f"Use the method {able}, or ask for no error and no draws"
        raise InputError("error", f"{method} cannot tell the error of its result", hint)
    if (
        isinstance(draws, bool)
        or not isinstance(draws, Integral)
        or not 0 <= int(draws) <= MAX_DRAWS
    ):
        raise InputError(
            "draws", f"{draws!r} is not a count", f"Give a number from 0 to {MAX_DRAWS}"
        )
