"""Every denoiser at its default preset and full strength, on six slices of two scans."""

import warnings
from pathlib import Path

import attrs
import numpy as np

from benchmarks import cases
from benchmarks.running import Rows
from pydra_difusion import Runtime, Settings
from pydra_difusion.evaluation.phantom import make_phantom
from pydra_difusion.method import pipeline
from pydra_difusion.method.model import Model
from pydra_difusion.method.noise.estimate import estimate_noise
from pydra_difusion.method.prepare.prepared import PreparedScan
from pydra_difusion.method.prepare.stack import Stack
from pydra_difusion.method.registry import REGISTRY
from pydra_difusion.scan.series import scan_from_arrays

_CALLOSUM = np.s_[:, :, 30:36]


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
    pipeline.apply_model(
        scan := prepared(case), model, attrs.evolve(settings, rician=False), Runtime()
    )
    return case.judge(scan.stack.scan.data)


def trained(case: cases.Case, name: str) -> Model:
    """The model of one method."""
    warnings.simplefilter("ignore")
    scan = prepared(case)
    return pipeline.train_model([lambda: scan], Settings(method=name), Runtime())


def ranking(folder: Path) -> Rows:
    """Every method that needs no other program, by its gain on the real slices."""
    slabs, rows = (cases.retest(part=_CALLOSUM), phantom_slab()), []
    for name in (name for name, entry in REGISTRY.items() if not entry.program):
        rows.append([f"`{name}`"])
        for case in slabs:
            found = judged(case, trained(case, name), Settings(method=name, detail=0))
            gain, contrast, angle = (
                found[key] for key in ("gain, dB", "contrast kept", "angle, °")
            )
            rows[-1] += [f"{gain:.1f}", f"{contrast:.2f}", f"{angle:.1f}"]
    others = ["Contrast kept", "Angle, °"]
    yield ["Method", "Real: gain, dB", *others, "Phantom: gain, dB", *others]
    yield from sorted(rows, key=lambda row: -float(row[1]))
