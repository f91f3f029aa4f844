"""``difusion evaluate``."""

import argparse
import re
from pathlib import Path
from typing import Any

from pydra_difusion.cli.context import Context, warn
from pydra_difusion.cli.outputs import require_image_name, require_outputs, series_bytes
from pydra_difusion.errors import refusal
from pydra_difusion.evaluation.metrics import load_metrics
from pydra_difusion.evaluation.peers import require_peer
from pydra_difusion.files import copy
from pydra_difusion.scan.nifti import copy_image
from pydra_difusion.scan.source import open_companion, read_region
from pydra_difusion.scan.tables import write_gradients
from pydra_difusion.workflows.evaluate import Evaluate, arm_names

_FILES = (
    "report.html",
    "metrics.json",
    "metrics.tsv",
    "denoised.nii.gz",
    "denoised.json",
    "sigma.nii.gz",
    "denoised.bval",
    "denoised.bvec",
)
_FOLDERS = ("maps", "tractograms", "regions")


def run(args: argparse.Namespace) -> None:
    """Check everything, run the workflow, and copy its results out of the cache."""
    context = Context(args)
    source = context.open(args.dwi)
    for name in args.compare:
        require_peer(name, here=args.worker != "slurm" and not args.container)
    others = {name: Path(file) for name, file in _pairs("--denoised", args.denoised).items()}
    arm_names(args.compare, list(others))
    for file in filter(None, (args.reference, *others.values())):
        open_companion(file, source.image).verify()
    masks, voxels = {}, {}
    for name, value in _pairs("--region", args.region).items():
        if re.fullmatch(r"\d+,\d+,\d+", value):
            voxels[name] = [int(index) for index in value.split(",")]
        else:
            masks[name] = Path(value)
        read_region(name, voxels.get(name) or masks[name], source.image)
    require_image_name(args.noise)
    outputs = [
        *(args.out / name for name in _FILES),
        *(p for f in _FOLDERS for p in args.out.glob(f"{f}/*.*")),
        args.noise,
    ]
    inputs = [*context.inputs(args.dwi), args.reference, *others.values(), *masks.values()]
    require_outputs(outputs, inputs, args.force, 4 * series_bytes(source.image))

    task = Evaluate(
        **context.workflow_inputs(),
        compare=args.compare,
        others=others,
        reference=args.reference,
        region_masks=masks,
        region_voxels=voxels,
        title=args.dwi.name,
        evaluation=context.config.evaluation,
    )
    with context.work_dir(args.out) as work_dir:
        result = context.submit(task, work_dir)
        image = copy_image(result.denoised, args.out / "denoised.nii.gz")
        copy(result.sidecar, args.out / "denoised.json")
        if source.gradients:
            write_gradients(image, source.gradients)
        for path in filter(None, (args.out / "sigma.nii.gz", args.noise)):
            copy_image(result.sigma, path)
        export_evaluation(result, args.out)
    metrics = load_metrics(args.out / "metrics.json")
    warn(args.dwi, metrics["denoising"]["warnings"])
    context.say("{headline} {text}".format(**metrics["verdict"]))
    context.say(f"Report: {(args.out / 'report.html').absolute()}")


def export_evaluation(result: Any, folder: Path) -> list[Path]:
    """Copy what `Evaluate` measured into `folder`."""
    written = [
        copy(file, folder / kind / Path(file).name)
        for kind in _FOLDERS
        for file in getattr(result, kind)
    ]
    named = {
        "metrics.tsv": result.table,
        "metrics.json": result.metrics,
        "report.html": result.report,
    }
    return written + [copy(file, folder / name) for name, file in named.items()]


def _pairs(option: str, words: list[str]) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for word in words:
        name, _, value = word.partition("=")
        if not name or not value or name in pairs:
            raise refusal(option, f"{word!r} lacks a name of its own or a file", "Write NAME=FILE")
        pairs[name] = value
    return pairs
