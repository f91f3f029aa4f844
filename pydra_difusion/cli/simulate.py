"""``difusion simulate``."""

import argparse
import re
from pathlib import Path

import numpy as np

from pydra_difusion.cli.outputs import require_image_name, require_outputs
from pydra_difusion.errors import one_line, refusal
from pydra_difusion.evaluation.kspace import kspace_repeats
from pydra_difusion.evaluation.phantom import SHAPE, Phantom, make_phantom
from pydra_difusion.machine import require_memory
from pydra_difusion.scan.limits import checked_shape, memory_needed
from pydra_difusion.scan.nifti import new_header, open_image, write_image
from pydra_difusion.scan.tables import beside, stem, write_gradients

_RANGES = {
    "snr": (0.1, 1e9),
    "b0s": (0, 1000),
    "noise_level": (0, 10),
    "repeats": (2, 4096),
    "coils": (1, 128),
    "seed": (0, 2**32 - 1),
}


def run(args: argparse.Namespace) -> None:
    """Write a noisy series and its truth."""
    for name, (low, high) in _RANGES.items():
        if not low <= (value := getattr(args, name, low)) <= high:
            raise refusal(
                f"--{name.replace('_', '-')}", f"{value} is out of range", f"Give {low} to {high:g}"
            )
    require_image_name(args.out)
    if args.kind == "phantom":
        if not re.fullmatch(r"\d{1,5}:\d{1,4}(,\d{1,5}:\d{1,4})*", args.shells):
            raise refusal(
                "--shells", f"{args.shells!r} cannot be read", "Write it like 1000:30,2000:60"
            )
        shells = {
            float(b): int(n) for b, n in (shell.split(":") for shell in args.shells.split(","))
        }
        shape = tuple(args.shape or SHAPE)
        _require_room((*shape, args.b0s + sum(shells.values())))
        require_outputs(phantom_files(args.out), [], args.force)
        write_phantom(args.out, make_phantom(shells, args.b0s, args.snr, shape, args.seed))
    else:
        image = open_image(args.clean)
        _require_room((*image.shape[:3], args.repeats))
        require_outputs([args.out, truth_of(args.out)], [args.clean], args.force)
        clean = np.nan_to_num(next(image.volumes()).astype(float), posinf=0, neginf=0)
        noisy = kspace_repeats(clean, args.noise_level, args.repeats, args.coils, args.seed)
        write_image(args.out, noisy, image.header)
        write_image(
            truth_of(args.out), np.broadcast_to(clean[..., None], noisy.shape), image.header
        )
    if not args.quiet:
        print(one_line(f"Wrote {args.out}, and its truth {truth_of(args.out)}"))


def truth_of(path: Path) -> Path:
    """Where the clean series goes."""
    return beside(path, f"_clean{path.name[len(stem(path).name) :]}")


def phantom_files(path: Path) -> list[Path]:
    """All that `write_phantom` writes."""
    return [path, truth_of(path), beside(path, ".bval"), beside(path, ".bvec")]


def write_phantom(path: Path, phantom: Phantom) -> None:
    """Write a phantom's noisy series, gradients and truth."""
    header = new_header(phantom.noisy.shape, phantom.affine)
    write_image(truth_of(path), phantom.clean, header)
    write_gradients(path, phantom.gradients)
    write_image(path, phantom.noisy, header)


def _require_room(shape: tuple[int, ...]) -> None:
    require_memory("simulate", 2 * memory_needed(checked_shape("simulate", shape, np.dtype("f4"))))
