"""``difusion evaluate``."""

import math
import re
from collections.abc import Sequence
from pathlib import Path

import attrs

from pydra_difusion.cli.context import Context, scan_files
from pydra_difusion.cli.evaluate_options import EvaluateOptions
from pydra_difusion.cli.options import ScanOptions, names_in
from pydra_difusion.evaluation.metrics import load_metrics
from pydra_difusion.method.registry import require_denoiser
from pydra_difusion.report.wording import ranking
from pydra_difusion.scan.formats import copy_image, require_fit
from pydra_difusion.scan.labels import read_labels
from pydra_difusion.scan.outputs import (
    recorded_outputs,
    require_image_name,
    scan_inputs,
    stale_tables,
)
from pydra_difusion.scan.source import ScanFiles, open_companion, read_region
from pydra_difusion.scan.tables import write_gradients
from pydra_difusion.support.alerts import warn
from pydra_difusion.support.errors import refusal
from pydra_difusion.support.files import copy
from pydra_difusion.tasks.alignment import checked_repeat
from pydra_difusion.tasks.axes import require_bvec_file
from pydra_difusion.workflows.evaluate import Evaluate, arm_names
from pydra_difusion.workflows.results import FOLDERS, export_evaluation

_FILES = (
    "report.html",
    "metrics.json",
    "metrics.tsv",
    "quality.json",
    "faults.tsv",
    "denoised.nii.gz",
    "denoised.json",
    "sigma.nii.gz",
)


def run(
    context: Context, dwi: Path, scan: ScanOptions, out: Path, options: EvaluateOptions
) -> None:
    """Check everything, run the workflow, and copy its results out of the cache."""
    files, compare = scan_files(dwi, scan), names_in(options.compare)
    reference, noise = options.reference, options.noise
    source = context.open(files, scan.noise_in)
    evaluation = context.config.evaluation
    evaluation = attrs.evolve(evaluation, bvec_axes=options.bvec_axes or evaluation.bvec_axes)
    if evaluation.bvec_axes == "image":
        require_bvec_file(dwi, scan.bval, scan.bvec)
    for name in compare:
        require_denoiser("compare", name, context.runs_here)
    others = {name: Path(file) for name, file in _pairs("--denoised", options.denoised).items()}
    arm_names(compare, list(others))
    for file in filter(None, (reference, *others.values())):
        open_companion(file, source.image).verify()
    masks, voxels = {}, {}
    for name, value in _pairs("--region", options.region).items():
        if re.fullmatch(r"\d+,\d+,\d+", value):
            voxels[name] = [int(index) for index in value.split(",")]
        else:
            masks[name] = Path(value)
        read_region(name, voxels.get(name) or masks[name], source.image)
    if options.labels:
        read_labels(options.labels, source.image, options.label_names)
    elif options.label_names:
        raise refusal("--label-names", "names the regions of --labels", "Give that image too")
    if options.repeat:
        checked_repeat(options.repeat, source, context.settings.b0_threshold)
    require_image_name(noise)
    if noise:
        require_fit(noise, source.image, is_complex=False)
    image, sidecar = out / "denoised.nii.gz", out / "denoised.json"
    sigma = out / "sigma.nii.gz"
    tables = [out / "denoised.bval", out / "denoised.bvec"] if source.gradients else []
    earlier = [path for name in FOLDERS for path in out.glob(f"{name}/*.*")]
    recorded = recorded_outputs(sidecar) or []
    superseded = [path for path in earlier if path.resolve() in recorded]
    of_repeat = scan_inputs(ScanFiles(options.repeat)) if options.repeat else []
    given = [scan.noise_in, reference, options.labels, options.label_names, *of_repeat]
    claimed = context.claim(
        [*(out / name for name in _FILES), *tables, *earlier, noise],
        [*scan_inputs(files), *given, *others.values(), *masks.values()],
        stale=[*stale_tables(image, files, source, context.settings.b0_threshold), *superseded],
        size=4 * 4 * math.prod(source.image.shape),
    )
    task = Evaluate(
        **context.workflow_inputs(files, scan.noise_in),
        compare=compare,
        others=others,
        reference=reference,
        repeat=options.repeat,
        labels=options.labels,
        label_names=options.label_names,
        region_masks=masks,
        region_voxels=voxels,
        title=dwi.name,
        evaluation=evaluation,
    )
    with claimed as outputs:
        result = context.submit(task, outputs.work_dir)
        staged = copy_image(result.denoised, outputs.staged(image))
        copy(result.sidecar, outputs.staged(sidecar))
        if source.gradients:
            write_gradients(staged, source.gradients)
        for path in filter(None, (sigma, noise)):
            copy_image(result.sigma, outputs.staged(path), source.image)
        exported = export_evaluation(result, staged.parent)
        written = [out / path.relative_to(staged.parent) for path in exported]
        outputs.record(sidecar, filter(None, [image, *tables, sigma, noise, *written]))
    for path in sorted(set(earlier) - {*written, *superseded}):
        warn(path, ["is not of this evaluation, and was left as it is."])
    metrics = load_metrics(out / "metrics.json")
    warn(dwi, metrics["denoising"]["warnings"])
    context.say("{headline} {text}".format(**metrics["verdict"]))
    if len(metrics["arms"]) > 3:  # more than raw, ours and the control
        context.say(ranking(metrics["verdict"], metrics["arms"]))
    context.say(f"Report: {(out / 'report.html').absolute()}")


def _pairs(option: str, words: Sequence[str] | None) -> dict[str, str]:
    pairs: dict[str, str] = {}
    for word in words or ():
        name, _, value = word.partition("=")
        if not name or not value or name in pairs:
            raise refusal(option, f"{word!r} lacks a name of its own or a file", "Write NAME=FILE")
        pairs[name] = value
    return pairs
