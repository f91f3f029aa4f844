"""``difusion demo``."""

import argparse
from pathlib import Path

import numpy as np

from pydra_difusion.cli import evaluate
from pydra_difusion.cli.outputs import require_outputs
from pydra_difusion.cli.simulate import phantom_files, truth_of, write_phantom
from pydra_difusion.evaluation.datasets import fetch_dataset
from pydra_difusion.evaluation.phantom import make_phantom
from pydra_difusion.scan.nifti import open_image


def run(args: argparse.Namespace) -> None:
    """Evaluate a phantom against its truth, or a public scan against itself."""
    given: dict[str, object] = dict.fromkeys(("bval", "bvec", "mask", "noise", "reference")) | {
        "denoised": [],
        "region": [],
        "compare": [],
    }
    options = argparse.Namespace(**vars(args), **given)
    if args.dataset:
        options.dwi, options.bval, options.bvec = fetch_dataset(args.dataset)
        evaluate.run(options)
        return
    options.dwi = Path(args.out, "phantom.nii.gz")
    options.reference = truth_of(options.dwi)
    require_outputs(phantom_files(options.dwi), [], args.force)
    write_phantom(options.dwi, phantom := make_phantom({1000: 24}))
    evaluate.run(options)
    denoised = open_image(args.out / "denoised.nii.gz").read()
    before, after = (
        np.sqrt(np.mean((x - phantom.clean)[phantom.brain] ** 2)) for x in (phantom.noisy, denoised)
    )
    if not args.quiet:
        print(
            f"RMS error in the brain: {before:.1f} before, {after:.1f} after "
            f"({20 * np.log10(before / after):.1f} dB)."
        )
