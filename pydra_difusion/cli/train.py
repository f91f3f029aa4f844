"""``difusion train``."""

import argparse

from pydra_difusion.cli.context import Context, warn
from pydra_difusion.cli.outputs import require_outputs
from pydra_difusion.errors import refusal
from pydra_difusion.files import copy
from pydra_difusion.method.model import Protocol, load_model
from pydra_difusion.workflows.denoise import TrainModel


def run(args: argparse.Namespace) -> None:
    """Check that the scans share a protocol, and train on them."""
    context = Context(args)
    sources = [context.open(dwi) for dwi in args.dwi]
    protocols = [Protocol.of(source.image.shape[3], source.gradients) for source in sources]
    for dwi, protocol in zip(args.dwi, protocols, strict=True):
        protocols[0].require_same(args.dwi[0], protocol, dwi)
    require_outputs([args.out], context.inputs(*args.dwi), args.force)
    shared = {name: [getattr(args, name)] * len(args.dwi) for name in ("bval", "bvec", "mask")}
    task = TrainModel(dwi=args.dwi, **shared, settings=context.settings, runtime=context.runtime)
    with context.work_dir(args.out.parent, args.out.name) as work_dir:
        model = context.submit(task, work_dir).model
        if not (trained := load_model(model)).weights:
            raise refusal(
                args.dwi[0],
                "has no noise that can be told from its signal",
                "Train on a raw series",
            )
        copy(model, args.out)
    for dwi, messages in zip(args.dwi, trained.warnings, strict=True):
        warn(dwi, messages)
    context.say(f"Wrote {args.out}")
