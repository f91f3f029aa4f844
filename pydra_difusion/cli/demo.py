"""``difusion demo``."""

from contextlib import suppress
from pathlib import Path

import attrs
import numpy as np

from pydra_difusion.cli import evaluate
from pydra_difusion.cli.context import Context
from pydra_difusion.cli.options import EvaluateOptions, RunOptions, ScanOptions
from pydra_difusion.cli.simulate import phantom_files, truth_of, write_phantom
from pydra_difusion.evaluation.datasets import fetch_dataset
from pydra_difusion.evaluation.phantom import Phantom, make_phantom
from pydra_difusion.scan.formats import open_image
from pydra_difusion.support.errors import InputError


def run(out: Path, dataset: str | None, options: RunOptions) -> None:
    """Evaluate a phantom against its truth, or a public scan against itself."""
    method = options.method
    if not (dataset or method.preset or method.config or options.sampling.model):
        options = attrs.evolve(options, method=attrs.evolve(method, preset="fast"))
    context = Context(options)
    if dataset:
        dwi, bval, bvec = fetch_dataset(dataset)
        evaluate.run(dwi, out, EvaluateOptions(), ScanOptions(bval=bval, bvec=bvec), context)
        return
    dwi = out / "phantom.nii.gz"
    phantom = make_phantom({1000: 24})
    if not _is_written(phantom, dwi):
        with context.claim(phantom_files(dwi), []) as outputs:
            write_phantom(outputs.staged(dwi), phantom)
    evaluate.run(dwi, out, EvaluateOptions(reference=truth_of(dwi)), ScanOptions(), context)
    denoised = open_image(out / "denoised.nii.gz").read()
    before, after = (
        np.sqrt(np.mean((x - phantom.clean)[phantom.brain] ** 2)) for x in (phantom.noisy, denoised)
    )
    context.say(
        f"RMS error in the brain: {before:.1f} before, {after:.1f} after "
        f"({20 * np.log10(before / after):.1f} dB)."
    )


def _is_written(phantom: Phantom, dwi: Path) -> bool:
    """Whether an interrupted demo has left this phantom's files."""
    with suppress(InputError):
        same = np.array_equal(open_image(dwi).read(), phantom.noisy)
        return same and all(path.exists() for path in phantom_files(dwi))
    return False
