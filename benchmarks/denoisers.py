"""Every denoiser at its default preset, on six slices of the real repeat and of a phantom.

    python -m benchmarks.denoisers [NAME ...]

Each line has a method's figures. Di-Fusion's three also get the gain after each of the first steps.
"""

import sys
import warnings
from collections.abc import Iterator
from unittest import mock

import attrs
import numpy as np
from scipy import ndimage

from benchmarks import cases
from benchmarks.running import RETEST, read_scan
from pydra_difusion import Runtime, Settings
from pydra_difusion.evaluation.phantom import make_phantom
from pydra_difusion.method import pipeline
from pydra_difusion.method.diffusion.fusion import run_walk
from pydra_difusion.method.entry import DIFUSION
from pydra_difusion.method.model import Model
from pydra_difusion.method.noise.estimate import estimate_noise
from pydra_difusion.method.prepare.prepared import PreparedScan
from pydra_difusion.method.prepare.stack import Stack
from pydra_difusion.method.registry import REGISTRY
from pydra_difusion.scan.series import scan_from_arrays

_CUT_OFF = (1, 2, 3, 4, 5, None)


def real_slab() -> cases.Case:
    """Six slices through the corpus callosum, judged by the second scan of the same head."""
    (raw, table), (repeat, _) = (read_scan(RETEST.with_name(f"run{n}.nii.gz")) for n in (1, 2))
    both = ndimage.gaussian_filter(raw + repeat, (0.6, 0.6, 0.6, 0))
    brain, slab = cases._bright(raw + repeat, table), np.s_[:, :, 30:36]
    return cases._against(raw[slab], repeat[slab], table, brain[slab], both[slab], repeat=True)


def phantom_slab() -> cases.Case:
    """Six slices of a phantom with 20 directions at SNR 10."""
    whole = make_phantom({1000: 20}, 1, 10, seed=7)
    slab = {name: getattr(whole, name)[:, :, 18:24] for name in ("clean", "noisy", "brain")}
    return cases.known(attrs.evolve(whole, **slab))


def prepared(case: cases.Case) -> PreparedScan:
    """A fresh copy of the case's scan, with its noise."""
    stack = Stack(scan_from_arrays(case.data, case.table.bvals, case.table.bvecs, None, 2, 50))
    return PreparedScan(stack, estimate_noise(stack))


def judged(case: cases.Case, model: Model, settings: Settings) -> dict[str, float]:
    """The figures of one way to sample."""
    pipeline.apply_model(scan := prepared(case), model, settings, Runtime())
    return case.judge(scan.stack.scan.data)


def gain_by_step(case: cases.Case, model: Model) -> Iterator[float]:
    """The gain of a chain that is cut off after one step, two steps and so on, and never."""
    method = model.settings.method
    for count in _CUT_OFF:
        with mock.patch(
            f"pydra_difusion.method.denoisers.{method}.sampling.run_walk",
            lambda *given, count=count: run_walk(*given)[:count],
        ):
            unstopped = Settings(method=method, adaptive_stop=False, flips=1)
            yield judged(case, model, unstopped)["gain, dB"]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for title, case in (("real repeat", real_slab()), ("phantom", phantom_slab())):
        for name in sys.argv[1:] or REGISTRY:
            settings, scan = Settings(method=name), prepared(case)
            model = pipeline.train_model([lambda scan=scan: scan], settings, Runtime())
            figures = [f"{key} {value:.3f}" for key, value in judged(case, model, settings).items()]
            if title == "real repeat" and DIFUSION in settings.entry.citations:
                figures.append(f"by step {np.round(list(gain_by_step(case, model)), 2)}")
            print(title, name, *figures, sep="\t", flush=True)
