"""The ablations and sweeps, as settings of the published method."""

from collections.abc import Sequence

import attrs
import numpy as np

from paper_experiments.published import SECONDS
from pydra_difusion.evaluation.acquisition import main_shell
from pydra_difusion.scan.gradients import Gradients
from pydra_difusion.settings import Settings

DDPM = "DDPM"
ALL_VOLUMES = "all volumes"
GAUSSIAN_SAMPLING = "Gaussian noise in sampling alone, η = 1 and no stop"
#: The paper's time a slice, for each run of `csnr_sweep` that it has.
PUBLISHED_SECONDS = {
    f"CSNR {csnr:g}, {sampler}": seconds
    for csnr, both in SECONDS.items()
    for sampler, seconds in zip(("Run-Walk", DDPM), both, strict=True)
}


def ablations(base: Settings) -> dict[str, Settings]:
    """Remove each part of the method in turn."""
    return {
        "as published": base,
        "no stop": attrs.evolve(base, adaptive_stop=False),
        "no Fusion": attrs.evolve(base, fusion=False),
        "no Fusion and no stop": attrs.evolve(base, fusion=False, adaptive_stop=False),
        "Gaussian noise": attrs.evolve(base, xi="gaussian"),
        "η = 1 and no stop": attrs.evolve(base, eta=1, adaptive_stop=False),
    }


def samplers(base: Settings) -> dict[str, Settings]:
    """Sample the whole chain with DDPM, Run-Walk and DDIM."""
    walks = {DDPM: base.t_c, "Run-Walk": base.t_r, "DDIM": 1}
    return {name: attrs.evolve(base, t_r=t_r, adaptive_stop=False) for name, t_r in walks.items()}


def t_c_sweep(base: Settings, values: Sequence[int]) -> dict[str, Settings]:
    """Vary T_c, and train for longer in proportion. For 1000 the paper rounds that to 3.5."""
    steps = base.resolved().steps
    found = {}
    for t_c in sorted({base.t_c, *values}):
        factor = 3.5 if t_c == 1000 else t_c / base.t_c
        other = attrs.evolve(base, t_c=t_c, steps=max(1, round(factor * steps)))
        found[f"T_c = {t_c}"] = base if t_c == base.t_c else other
    return found


def csnr_sweep(base: Settings, values: Sequence[float]) -> dict[str, Settings]:
    """Vary CSNR, with Run-Walk and with DDPM."""
    return {
        f"CSNR {csnr:g}, {sampler}": attrs.evolve(base, csnr=csnr, t_r=t_r)
        for sampler, t_r in (("Run-Walk", base.t_r), (DDPM, base.t_c))
        for csnr in values
    }


def stage_1_sweep(ddm2: Settings, values: Sequence[float]) -> dict[str, Settings]:
    """Train DDM2's first stage for these multiples of the preset's steps."""
    return {f"stage 1 × {value:g}": attrs.evolve(ddm2, stage_1=value) for value in values}


def subsets(table: Gradients) -> dict[str, np.ndarray]:
    """The volume indices of nested subsets of the scan, from the largest down."""
    shell = main_shell(table)
    found = {ALL_VOLUMES: np.arange(len(table.bvals))}
    if len(table.shells) > 1:
        found["the largest shell"] = shell
    if (few := max(3, len(shell) // 5)) < len(shell):
        found[f"{few} directions of one shell"] = shell[:few]
    return found
