"""``difusion train``."""

from pathlib import Path

import attrs

from pydra_difusion.cli.context import Context, scan_files
from pydra_difusion.cli.options import RunOptions, ScanOptions
from pydra_difusion.method.model import Protocol, load_model
from pydra_difusion.scan.outputs import scan_inputs
from pydra_difusion.support.alerts import warn
from pydra_difusion.support.errors import InputError
from pydra_difusion.support.files import copy
from pydra_difusion.workflows.denoise import TrainModel


def run(series: list[Path], out: Path, scan: ScanOptions, options: RunOptions) -> None:
    """Check that the scans share a protocol, and train on them."""
    context = Context(options)
    if not context.settings.entry.reusable:
        raise InputError(
            "method", f"{context.settings.method} has no model", "Run 'difusion denoise'"
        )
    if len(series) > 1 and (scan.phase or scan.imaginary):
        raise InputError(scan.phase or scan.imaginary, "belongs to one scan", "Give complex files")
    scans = [scan_files(dwi, scan) for dwi in series]
    sources = [context.open(files, scan.noise_in) for files in scans]
    protocols = [Protocol.of(source.image.shape[3], source.gradients) for source in sources]
    for dwi, protocol in zip(series, protocols, strict=True):
        protocols[0].require_same(series[0], protocol, dwi)
    ports = {port: [file] * len(series) for port, file in attrs.asdict(scan).items()}
    task = TrainModel(dwi=series, **ports, settings=context.settings, runtime=context.runtime)
    inputs = [path for files in scans for path in scan_inputs(files)]
    with context.claim([out], [*inputs, scan.noise_in]) as outputs:
        model = context.submit(task, outputs.work_dir).model
        if reason := (trained := load_model(model)).skip_reason:
            hint = "Train on another raw series, or with another method"
            raise InputError(series[0], f"cannot be trained on: {reason}", hint)
        copy(model, outputs.staged(out))
    for dwi, messages in zip(series, trained.warnings, strict=True):
        warn(dwi, messages)
    context.say(f"Wrote {out}")
