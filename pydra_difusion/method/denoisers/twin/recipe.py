"""The one function that settles how `twin` is trained on a scan. Its table is `twin.RECIPES`."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import attrs
import numpy as np

from pydra_difusion.method.denoisers.twin.start import Start, load_start
from pydra_difusion.method.prepare.components import Components, tissue_moments
from pydra_difusion.method.prepare.crops import held_out_blocks
from pydra_difusion.method.prepare.prepared import PreparedScan
from pydra_difusion.settings import ResolvedSettings, Settings
from pydra_difusion.support.errors import InputError
from pydra_difusion.support.machine import Workers

# Tuned on the real repeat, and in the maps of phantoms of 6 to 270 directions at SNR 10 to 200.
_MAX_SIGNAL = 55  # the sum of the log variances; 30 directions at SNR 15 have about 25
_MAX_EPOCHS, _MIN_STEPS = 150, 60
_MIN_HELD_OUT = 12  # blocks, which about 10,000 voxels of tissue can spare


class ScanSummary(NamedTuple):
    """What training must know of a scan before it starts."""

    moments: np.ndarray  # for its PCA
    tissue_voxels: int
    independent_voxels: int  # fewer, where neighbours share their noise
    noise_correlation: list[float]  # with the next row, column and slice

    @classmethod
    def of(cls, scan: PreparedScan, workers: Workers) -> Self:
        """Summarise one scan."""
        voxels = int(scan.stack.tissue.sum())
        independent = int(voxels / (scan.noise.autocorrelation**2).sum())
        moments = tissue_moments(scan, workers)
        return cls(moments, voxels, independent, scan.noise.neighbour_correlations)


def choose_recipe(
    settings: Settings, components: Components, scans: Sequence[ScanSummary]
) -> tuple[ResolvedSettings, Start | None]:
    """Fill in all that `settings` leave open, and load the weights to start from, if any."""
    if settings.init == "auto":
        settings = _choose_start(settings, components)
    start = load_start(settings) if settings.has_start else None
    chosen = _widen_to_fit(start, settings) if start else settings.resolved()
    if settings.steps is None:
        chosen = attrs.evolve(chosen, steps=min(chosen.steps, _max_steps(chosen, scans)))
    if start and not chosen.steps and chosen.twin_network == "both":
        chosen = attrs.evolve(chosen, twin_network=start.kind)  # no untrained network may join it
    return chosen, start


def _choose_start(settings: Settings, components: Components) -> Settings:
    """Decide ``init = "auto"``: the shipped U-Net, or for a scan rich in signal the flat network.

    The U-Net knows how images look, which counts while few components stand above the noise. Where
    many do, it counts more how those depend on each other, which the flat network learns soonest.
    If the settings rule that out, a U-Net learns it sooner from random weights than from its own.
    """
    signal = np.log(components.variance[: components.channels].clip(1)).sum()
    if settings.has_start and (settings.steps == 0 or signal < _MAX_SIGNAL):
        return attrs.evolve(settings, init="shipped")
    from_scratch = attrs.evolve(settings, init="random")
    may_be_flat = from_scratch.resolved().twin_network == "flat"
    if settings.has_start and may_be_flat:
        return attrs.evolve(settings, init="shipped", twin_network="flat")
    return from_scratch


def _widen_to_fit(start: Start, settings: Settings) -> ResolvedSettings:
    """Resolve `settings`, with a network that is large enough to hold the starting weights."""
    if settings.init_file:
        kind = settings.twin_network or start.kind
        if kind not in ("both", start.kind):
            cause = f"has the twin_network {start.kind}, not {kind}"
            raise InputError(settings.init_file, cause, "Leave twin_network out of the settings")
        settings = attrs.evolve(settings, twin_network=kind)
    chosen = settings.resolved()
    for name, needed in {"width": start.width, "depth": start.depth}.items():
        if (asked := getattr(settings, name)) and asked < needed:
            cause = f"has a {name} of {needed}, which is more than {asked}"
            raise InputError(settings.init_file, cause, f"Leave {name} out of the settings")
        chosen = attrs.evolve(chosen, **{name: max(needed, getattr(chosen, name))})
    return chosen


def _max_steps(settings: ResolvedSettings, scans: Sequence[ScanSummary]) -> int:
    """A small scan has little to teach, and few places to hold out.

    With too few to tell whether training helps, the shipped U-Net is left as it is.
    """
    shipped_unet = settings.init == "shipped" and settings.twin_network != "flat"
    if shipped_unet and held_out_blocks(sum(scan.tissue_voxels for scan in scans)) < _MIN_HELD_OUT:
        return 0
    voxels = sum(scan.independent_voxels for scan in scans)
    return max(_MIN_STEPS, _MAX_EPOCHS * voxels // (settings.batch * settings.crop**2))
