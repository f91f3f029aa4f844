"""``difusion evaluate``."""

import math
import re
from collections.abc import Sequence
from pathlib import Path

import attrs
from pydra.compose.base import Outputs, Task

from pydra_difusion.cli.context import Context, scan_files
from pydra_difusion.cli.options import EvaluateOptions, ScanOptions
from pydra_difusion.evaluation.metrics import CONTROLS, OURS, RAW, load_metrics
from pydra_difusion.execution.submitting import submit_each
from pydra_difusion.report.wording import ranking
from pydra_difusion.scan.formats import Image, copy_image
from pydra_difusion.scan.labels import read_labels
from pydra_difusion.scan.outputs import (
    recorded_outputs,
    scan_inputs,
    stale_tables,
)
from pydra_difusion.scan.source import ScanFiles, open_companion, read_region
from pydra_difusion.scan.tables import write_gradients
from pydra_difusion.support.alerts import warn
from pydra_difusion.support.errors import InputError
from pydra_difusion.support.files import copy
from pydra_difusion.tasks.probes import checked_repeat
from pydra_difusion.workflows.arms import without_failed_arms
from pydra_difusion.workflows.evaluate import Evaluate, arm_names
from pydra_difusion.workflows.results import FOLDERS, export_evaluation

_REPORTS = ("report.html", "metrics.json", "metrics.tsv", "quality.json", "faults.tsv")


def run(
    dwi: Path, out: Path, options: EvaluateOptions, scan: ScanOptions, context: Context
) -> None:
    """Check everything, run the workflow, and copy its results out of the cache."""
    files = scan_files(dwi, scan)
    source = context.open(files, scan.noise_in)
    evaluation = context.config.evaluation
    evaluation = attrs.evolve(evaluation, bvec_axes=options.bvec_axes or evaluation.bvec_axes)
    compare = context.denoisers(options.compare)
    others = {name: Path(file) for name, file in _pairs("--denoised", options.denoised).items()}
    arm_names(compare, list(others))
    for file in filter(None, (options.reference, *others.values())):
        open_companion(file, source.image).verify()
    masks, voxels = _regions(options.region, source.image)
    if options.labels:
        read_labels(options.labels, source.image, options.label_names)
    elif options.label_names:
        raise InputError("--label-names", "names the regions of --labels", "Give that image too")
    inputs = [*scan_inputs(files), scan.noise_in, *others.values(), *masks.values()]
    inputs += [options.reference, options.labels, options.label_names]
    if options.repeat:
        checked_repeat(options.repeat, source, context.settings.b0_threshold)
        inputs += scan_inputs(ScanFiles(options.repeat))
    task = Evaluate(
        **context.workflow_inputs(files, scan.noise_in),
        compare=compare,
        others=others,
        reference=options.reference,
        repeat=options.repeat,
        labels=options.labels,
        label_names=options.label_names,
        region_masks=masks,
        region_voxels=voxels,
        title=dwi.name,
        evaluation=evaluation,
    )

    image = out / "denoised.nii.gz"
    sidecar = out / "denoised.json"
    sigma = out / "sigma.nii.gz"
    tables = [out / "denoised.bval", out / "denoised.bvec"] if source.gradients else []
    earlier = [path for name in FOLDERS for path in out.glob(f"{name}/*.*")]
    recorded = recorded_outputs(sidecar) or []
    superseded = [path for path in earlier if path.resolve() in recorded]
    with context.claim(
        [*(out / name for name in _REPORTS), image, sidecar, sigma, *tables, *earlier],
        inputs,
        stale=[*stale_tables(image, files, source, context.settings.b0_threshold), *superseded],
        size=4 * 4 * math.prod(source.image.shape),
    ) as outputs:
        result = _evaluate(task, context, outputs.work_dir)
        staged = copy_image(result.denoised, outputs.staged(image))
        copy(result.sidecar, outputs.staged(sidecar))
        copy_image(result.sigma, outputs.staged(sigma), source.image)
        if source.gradients:
            write_gradients(staged, source.gradients)
        exported = export_evaluation(result, staged.parent)
        written = [out / path.relative_to(staged.parent) for path in exported]
        outputs.record(sidecar, [image, *tables, sigma, *written])
    for path in sorted(set(earlier) - {*written, *superseded}):
        warn(path, ["is not part of this evaluation, and was left in place."])
    metrics = load_metrics(out / "metrics.json")
    warn(dwi, metrics["denoising"]["warnings"])
    context.say("{headline} {text}".format(**metrics["verdict"]))
    if metrics["arms"].keys() - {RAW, OURS, *CONTROLS}:
        context.say(ranking(metrics["verdict"], metrics["arms"]))
    context.say(f"Report: {(out / 'report.html').absolute()}")


def _evaluate(task: Task, context: Context, hidden: Path) -> Outputs:
    """Run the workflow, and if an arm of comparison fails, finish it without that."""
    results: dict[int, Outputs] = {}
    where = context.work_dir(hidden), context.worker
    errors = submit_each(
        1, lambda _: task, results.__setitem__, *where, recover=without_failed_arms
    )
    if errors:
        raise errors[0]
    return results[0]


def _regions(words: list[str] | None, image: Image) -> tuple[dict[str, Path], dict[str, list[int]]]:
    """Check each ``--region``, and return those that are masks and those that are voxels."""
    masks = {}
    voxels = {}
    for name, value in _pairs("--region", words).items():
        if re.fullmatch(r"\d+,\d+,\d+", value):
            voxels[name] = [int(index) for index in value.split(",")]
        else:
            masks[name] = Path(value)
        read_region(name, voxels.get(name) or masks[name], image)
    return masks, voxels


def _pairs(option: str, words: Sequence[str] | None) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for word in words or ():
        name, _, value = word.partition("=")
        if not name or not value or name in pairs:
            raise InputError(
                option, f"{word!r} lacks a name of its own or a file", "Write NAME=FILE"
            )
        pairs[name] = value
    return pairs
