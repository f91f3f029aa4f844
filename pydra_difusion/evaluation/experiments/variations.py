"""The ablations and sweeps, as settings of the published method."""

from collections.abc import Sequence

import attrs
import numpy as np

from pydra_difusion.evaluation.experiments.published import SECONDS
from pydra_difusion.scan.gradients import Gradients
from pydra_difusion.settings import Settings

AS_PUBLISHED, DDPM, ALL_VOLUMES = "as published", "DDPM", "all volumes"
GAUSSIAN_SAMPLING = "Gaussian noise in sampling alone, η = 1 and no stop"


def ablations(base: Settings) -> dict[str, Settings]:
    """Each part of the method taken away in turn."""
    return {
        AS_PUBLISHED: base,
        "no stop": attrs.evolve(base, adaptive_stop=False),
        "no Fusion": attrs.evolve(base, fusion=False),
        "no Fusion and no stop": attrs.evolve(base, fusion=False, adaptive_stop=False),
        "Gaussian noise": attrs.evolve(base, xi="gaussian"),
        "η = 1 and no stop": attrs.evolve(base, eta=1, adaptive_stop=False),
    }


def samplers(base: Settings) -> dict[str, Settings]:
    """The whole chain, in three ways."""
    walks = {DDPM: base.t_c, "Run-Walk": base.t_r, "DDIM": 1}
    return {name: attrs.evolve(base, t_r=t_r, adaptive_stop=False) for name, t_r in walks.items()}


def last_steps(base: Settings, values: Sequence[int]) -> dict[str, Settings]:
    """Each T_c, trained for longer in proportion. For 1000 the paper rounds that to 3.5 times."""
    steps, found = base.resolved().steps, {}
    for t_c in sorted({base.t_c, *values}):
        factor = 3.5 if t_c == 1000 else t_c / base.t_c
        other = attrs.evolve(base, t_c=t_c, steps=max(1, round(factor * steps)))
        found[f"T_c = {t_c}"] = base if t_c == base.t_c else other
    return found


def strengths(base: Settings, values: Sequence[float]) -> dict[str, Settings]:
    """Other CSNR, with Run-Walk and with DDPM."""
    return {
        _strength_name(csnr, name): attrs.evolve(base, csnr=csnr, t_r=t_r)
        for name, t_r in (("Run-Walk", base.t_r), (DDPM, base.t_c))
        for csnr in values
    }


def published_seconds() -> dict[str, float]:
    """The paper's time for each of `strengths` that it ran."""
    return {
        _strength_name(csnr, sampler): seconds
        for csnr, both in SECONDS.items()
        for sampler, seconds in zip(("Run-Walk", DDPM), both, strict=True)
    }


def _strength_name(csnr: float, sampler: str) -> str:
    return f"CSNR {csnr:g}, {sampler}"


def first_stages(ddm2: Settings, values: Sequence[float]) -> dict[str, Settings]:
    """DDM2 with its first stage trained for these multiples of the preset's steps."""
    return {f"stage 1 × {value:g}": attrs.evolve(ddm2, stage_1=value) for value in values}


def largest_shell(table: Gradients) -> np.ndarray:
    """The volumes of the shell with most directions; of equals, the highest."""
    return max(reversed(table.shells), key=len)


def subsets(table: Gradients) -> dict[str, np.ndarray]:
    """The volumes of ever smaller scans. Each holds all those of the next."""
    shell, found = largest_shell(table), {ALL_VOLUMES: np.arange(len(table.bvals))}
    if len(table.shells) > 1:
        found["the largest shell"] = shell
    if (few := max(3, len(shell) // 5)) < len(shell):
        found[f"{few} directions of one shell"] = shell[:few]
    return found
