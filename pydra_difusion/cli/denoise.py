"""``difusion denoise``."""

import argparse

from pydra_difusion.cli.context import Context, warn
from pydra_difusion.cli.outputs import require_image_name, require_outputs, series_bytes
from pydra_difusion.files import copy, load_json, write_json
from pydra_difusion.scan.nifti import copy_image
from pydra_difusion.scan.tables import beside
from pydra_difusion.workflows.denoise import Denoise
from pydra_difusion.workflows.study import DenoiseAndReport


def run(args: argparse.Namespace) -> None:
    """Check everything, run the workflow, and copy its results out of the cache."""
    context = Context(args)
    source, sidecar = context.open(args.dwi), beside(args.out, ".json")
    for image in (args.out, args.noise):
        require_image_name(image)
    outputs = [args.out, sidecar, args.noise, args.report]
    require_outputs(outputs, context.inputs(args.dwi), args.force, 2 * series_bytes(source.image))
    given = context.workflow_inputs()
    task = DenoiseAndReport(**given, title=args.dwi.name) if args.report else Denoise(**given)
    with context.work_dir(args.out.parent, args.out.name) as work_dir:
        result = context.submit(task, work_dir)
        record = load_json(result.sidecar)
        record["input"]["file"] = args.dwi.name
        if args.noise:
            copy_image(result.sigma, args.noise)
        if args.report:
            copy(result.report, args.report)
        copy_image(result.denoised, args.out)
        write_json(sidecar, record)
    warn(args.dwi, record["warnings"])
    for path in filter(None, (args.out, args.noise, args.report)):
        context.say(f"Wrote {path}")
