"""Every denoiser, by name. Settings, ``--method``, ``--compare`` and the report derive from it."""

import shutil

from pydra_difusion.method.denoisers import baselines, classical, matched, paper, twin
from pydra_difusion.method.entry import Entry
from pydra_difusion.support.errors import refusal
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
        raise refusal(
            source, f"{program} is not on the PATH", f"Install {package}, or leave it out"
        )
    return entry
