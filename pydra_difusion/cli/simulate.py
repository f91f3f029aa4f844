"""``difusion simulate``."""

import re
from pathlib import Path

import attrs
import numpy as np

from pydra_difusion.cli.options import GeneralOptions, KspaceOptions, PhantomOptions
from pydra_difusion.evaluation.kspace import kspace_repeats
from pydra_difusion.evaluation.phantom import SHAPE, Phantom, make_phantom
from pydra_difusion.evaluation.scanner import complex_series, from_coils, moved
from pydra_difusion.scan.formats import open_image, stem, write_image
from pydra_difusion.scan.limits import checked_shape, memory_needed
from pydra_difusion.scan.outputs import claim_outputs, require_image_name, scan_inputs, stale_tables
from pydra_difusion.scan.source import ScanFiles, Source
from pydra_difusion.scan.tables import beside, write_gradients
from pydra_difusion.support.errors import InputError
from pydra_difusion.support.machine import require_memory


def simulate_phantom(out: Path, options: PhantomOptions, general: GeneralOptions) -> None:
    """Write a noisy head phantom and its truth."""
    if options.phase and options.coils > 1:
        raise InputError("--phase", "a root sum of squares has none", "Leave it or --coils out")
    require_image_name(out)
    shells = _parse_shells(options.shells)
    shape = options.shape or SHAPE
    _require_memory((*shape, options.b0s + sum(shells.values())))
    phase_file = _with_label(out, "phase") if options.phase else None
    with claim_outputs([*phantom_files(out), phase_file], [], general.force) as outputs:
        phantom = make_phantom(shells, options.b0s, options.snr, shape, options.seed)
        if options.motion:
            phantom = moved(phantom, options.motion, options.seed)
        if options.coils > 1:
            phantom = from_coils(phantom, options.coils, options.seed)
        if phase_file:
            series = complex_series(phantom, seed=options.seed)
            phantom = attrs.evolve(phantom, noisy=abs(series))
            write_image(outputs.staged(phase_file), np.angle(series), phantom.affine)
        write_phantom(outputs.staged(out), phantom)
    if phase_file:
        general.say(f"Wrote {phase_file}")
    general.say(f"Wrote {out}, and its truth {truth_of(out)}")


def simulate_kspace(
    clean: Path, out: Path, options: KspaceOptions, general: GeneralOptions
) -> None:
    """Write noisy repeats of an image, and their truth."""
    require_image_name(out)
    image = open_image(clean)
    _require_memory((*image.shape[:3], options.repeats))
    files = ScanFiles(clean)
    stale = stale_tables(out, files, Source(image, None, None), 0)
    paths = [out, truth_of(out)]
    with claim_outputs(paths, scan_inputs(files), general.force, stale=stale) as outputs:
        truth = np.nan_to_num(next(image.volumes()).astype(float), posinf=0, neginf=0)
        noisy = kspace_repeats(
            truth, options.noise_level, options.repeats, options.coils, options.seed
        )
        write_image(outputs.staged(out), noisy, image)
        repeated = np.broadcast_to(truth[..., None], noisy.shape)
        write_image(outputs.staged(truth_of(out)), repeated, image)
    general.say(f"Wrote {out}, and its truth {truth_of(out)}")


def truth_of(path: Path) -> Path:
    """Return the path of the clean series."""
    return _with_label(path, "clean")


def _with_label(path: Path, label: str) -> Path:
    return beside(path, f"_{label}{path.name[len(stem(path).name) :]}")


def phantom_files(path: Path) -> list[Path]:
    """List the files that `write_phantom` writes."""
    return [path, truth_of(path), beside(path, ".bval"), beside(path, ".bvec")]


def write_phantom(path: Path, phantom: Phantom) -> None:
    """Write a phantom's noisy series, gradients and truth."""
    write_image(truth_of(path), phantom.clean, phantom.affine)
    write_gradients(path, phantom.gradients)
    write_image(path, phantom.noisy, phantom.affine)


def _parse_shells(text: str) -> dict[float, int]:
    """Return the number of directions at each b-value."""
    if not re.fullmatch(r"\d{1,5}:\d{1,4}(,\d{1,5}:\d{1,4})*", text):
        raise InputError("--shells", f"{text!r} cannot be read", "Write it like 1000:30,2000:60")
    return {float(bval): int(count) for bval, count in re.findall(r"(\d+):(\d+)", text)}


def _require_memory(shape: tuple[int, ...]) -> None:
    require_memory("simulate", 2 * memory_needed(checked_shape("simulate", shape, np.dtype("f4"))))
