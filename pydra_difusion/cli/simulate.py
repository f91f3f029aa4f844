"""``difusion simulate``."""

import re
from pathlib import Path
from typing import NamedTuple

import attrs
import numpy as np

from pydra_difusion.cli.options import GeneralOptions
from pydra_difusion.evaluation.kspace import kspace_repeats
from pydra_difusion.evaluation.phantom import SHAPE, Phantom, make_phantom
from pydra_difusion.evaluation.scanner import complex_series, from_coils, moved
from pydra_difusion.scan.formats import open_image, stem, write_image
from pydra_difusion.scan.limits import checked_shape, memory_needed
from pydra_difusion.scan.outputs import claim_outputs, require_image_name, scan_inputs, stale_tables
from pydra_difusion.scan.source import ScanFiles, Source
from pydra_difusion.scan.tables import beside, write_gradients
from pydra_difusion.support.errors import refusal
from pydra_difusion.support.machine import require_memory

_RANGES = {
    "snr": (0.1, 1e9),
    "motion": (0, 5),
    "b0s": (0, 1000),
    "noise_level": (0, 10),
    "repeats": (2, 4096),
    "coils": (1, 128),
    "seed": (0, 2**32 - 1),
}


class Acquisition(NamedTuple):
    """How the phantom is scanned."""

    motion: float
    coils: int
    phase: bool


def simulate_phantom(
    out: Path,
    snr: float,
    shells: str,
    b0s: int,
    shape: tuple[int, int, int] | None,
    seed: int,
    acquisition: Acquisition,
    general: GeneralOptions,
) -> None:
    """Write a noisy head phantom and its truth."""
    _require_in_range(
        snr=snr, b0s=b0s, seed=seed, motion=acquisition.motion, coils=acquisition.coils
    )
    if acquisition.phase and acquisition.coils > 1:
        raise refusal("--phase", "a root sum of squares has none", "Leave it or --coils out")
    require_image_name(out)
    if not re.fullmatch(r"\d{1,5}:\d{1,4}(,\d{1,5}:\d{1,4})*", shells):
        raise refusal("--shells", f"{shells!r} cannot be read", "Write it like 1000:30,2000:60")
    counts = {float(b): int(n) for b, n in (shell.split(":") for shell in shells.split(","))}
    _require_memory((*(shape or SHAPE), b0s + sum(counts.values())))
    phase_file = _companion(out, "phase") if acquisition.phase else None
    with claim_outputs([*phantom_files(out), phase_file], [], general.force) as outputs:
        phantom = make_phantom(counts, b0s, snr, shape or SHAPE, seed)
        if acquisition.motion:
            phantom = moved(phantom, acquisition.motion, seed)
        if acquisition.coils > 1:
            phantom = from_coils(phantom, acquisition.coils, seed)
        if phase_file:
            series = complex_series(phantom, seed=seed)
            phantom = attrs.evolve(phantom, noisy=abs(series))
            write_image(outputs.staged(phase_file), np.angle(series), phantom.affine)
        write_phantom(outputs.staged(out), phantom)
    if phase_file:
        general.say(f"Wrote {phase_file}")
    general.say(f"Wrote {out}, and its truth {truth_of(out)}")


def simulate_kspace(
    clean: Path,
    out: Path,
    noise_level: float,
    repeats: int,
    coils: int,
    seed: int,
    general: GeneralOptions,
) -> None:
    """Write noisy repeats of an image, and their truth."""
    _require_in_range(noise_level=noise_level, repeats=repeats, coils=coils, seed=seed)
    require_image_name(out)
    image = open_image(clean)
    _require_memory((*image.shape[:3], repeats))
    files, no_table = ScanFiles(clean), Source(image, None, None)
    inputs, stale = scan_inputs(files), stale_tables(out, files, no_table, 0)
    with claim_outputs([out, truth_of(out)], inputs, general.force, stale=stale) as outputs:
        truth = np.nan_to_num(next(image.volumes()).astype(float), posinf=0, neginf=0)
        noisy = kspace_repeats(truth, noise_level, repeats, coils, seed)
        write_image(outputs.staged(out), noisy, image)
        repeated = np.broadcast_to(truth[..., None], noisy.shape)
        write_image(outputs.staged(truth_of(out)), repeated, image)
    general.say(f"Wrote {out}, and its truth {truth_of(out)}")


def truth_of(path: Path) -> Path:
    """Where the clean series goes."""
    return _companion(path, "clean")


def _companion(path: Path, word: str) -> Path:
    return beside(path, f"_{word}{path.name[len(stem(path).name) :]}")


def phantom_files(path: Path) -> list[Path]:
    """All that `write_phantom` writes."""
    return [path, truth_of(path), beside(path, ".bval"), beside(path, ".bvec")]


def write_phantom(path: Path, phantom: Phantom) -> None:
    """Write a phantom's noisy series, gradients and truth."""
    write_image(truth_of(path), phantom.clean, phantom.affine)
    write_gradients(path, phantom.gradients)
    write_image(path, phantom.noisy, phantom.affine)


def _require_in_range(**options: float) -> None:
    for name, value in options.items():
        low, high = _RANGES[name]
        if not low <= value <= high:
            option = f"--{name.replace('_', '-')}"
            raise refusal(option, f"{value} is out of range", f"Give {low} to {high:g}")


def _require_memory(shape: tuple[int, ...]) -> None:
    require_memory("simulate", 2 * memory_needed(checked_shape("simulate", shape, np.dtype("f4"))))
