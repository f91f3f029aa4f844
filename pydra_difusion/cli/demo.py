"""``difusion demo``."""

from pathlib import Path

import numpy as np

from pydra_difusion.cli import evaluate
from pydra_difusion.cli.context import Context
from pydra_difusion.cli.options import ScanOptions
from pydra_difusion.cli.outputs import require_outputs
from pydra_difusion.cli.simulate import phantom_files, truth_of, write_phantom
from pydra_difusion.evaluation.datasets import fetch_dataset
from pydra_difusion.evaluation.phantom import make_phantom
from pydra_difusion.scan.formats import open_image


def run(context: Context, out: Path, dataset: str | None) -> None:
    """Evaluate a phantom against its truth, or a public scan against itself."""
    if dataset:
        dwi, bval, bvec = fetch_dataset(dataset)
        evaluate.run(context, dwi, ScanOptions(bval=bval, bvec=bvec), out, evaluate.Comparison())
        return
    dwi = out / "phantom.nii.gz"
    require_outputs(phantom_files(dwi), [], context.general.force)
    write_phantom(dwi, phantom := make_phantom({1000: 24}))
    evaluate.run(context, dwi, ScanOptions(), out, evaluate.Comparison(reference=truth_of(dwi)))
    denoised = open_image(out / "denoised.nii.gz").read()
    before, after = (
        np.sqrt(np.mean((x - phantom.clean)[phantom.brain] ** 2)) for x in (phantom.noisy, denoised)
    )
    context.say(
        f"RMS error in the brain: {before:.1f} before, {after:.1f} after "
        f"({20 * np.log10(before / after):.1f} dB)."
    )
