"""Several series of one head: each alone, joined by hand into one file, and given as several."""

import warnings
from collections.abc import Iterator
from pathlib import Path

import attrs
import numpy as np
from scipy import ndimage

from benchmarks.cases import known, with_floor
from benchmarks.running import Rows
from pydra_difusion import denoise, denoise_joined
from pydra_difusion.evaluation.phantom import Phantom, make_phantom
from pydra_difusion.evaluation.scanner import from_coils
from pydra_difusion.scan.joining import join_tables

_SHAPE = (48, 56, 20)
_ALONE, _BY_HAND, _JOINED = "each alone", "in one file", "as several series"


def acquired(head: Phantom, volumes: np.ndarray, seed: int, gain: float = 1) -> Phantom:
    """A run of some of the `volumes`, with noise of its own and the receiver's `gain`."""
    clean, table = head.clean[..., volumes] * gain, head.gradients.select(volumes)
    return from_coils(
        attrs.evolve(head, clean=clean, sigma=head.sigma * gain, gradients=table), 1, seed
    )


def distorted(head: Phantom, voxels: float) -> Phantom:
    """The head with its front displaced along the second axis by up to so many `voxels`."""
    shape = np.array(head.brain.shape)[:, None, None, None]
    places = np.indices(head.brain.shape, float)
    distance = (places / shape - np.reshape([0.5, 0.7, 0.4], (3, 1, 1, 1))) / 0.2
    shift = voxels * np.exp(-(distance**2).sum(0) / 2)
    places[1] += shift
    volumes = np.moveaxis(head.clean, 3, 0)
    moved = np.stack([ndimage.map_coordinates(v, places, mode="nearest") for v in volumes], 3)
    piling_up = 1 + np.gradient(shift, axis=1)
    return attrs.evolve(head, clean=(moved * piling_up[..., None]).clip(0).astype(np.float32))


def _later_echo(head: Phantom) -> Phantom:
    """Tissue has lost 40% of its signal, and CSF 10%."""
    water = ndimage.gaussian_filter(head.tissues["CSF"].astype(np.float32), 0.5)
    return attrs.evolve(head, clean=head.clean * (0.6 + 0.3 * water[..., None]))


def _results(runs: list[Phantom], preset: str) -> Iterator[tuple[str, list[np.ndarray]]]:
    data, tables = [run.noisy for run in runs], [run.gradients for run in runs]
    bvals, bvecs = [table.bvals for table in tables], [table.bvecs for table in tables]
    yield (
        _ALONE,
        [
            denoise(*each, preset=preset, rician=False)
            for each in zip(data, bvals, bvecs, strict=True)
        ],
    )
    table = join_tables(tables)
    whole = denoise(np.concatenate(data, 3), table.bvals, table.bvecs, preset=preset, rician=False)
    yield _BY_HAND, np.split(whole, len(runs), 3)
    yield _JOINED, denoise_joined(data, bvals, bvecs, preset=preset, rician=False)


def difference_kept(runs: list[Phantom], results: list[np.ndarray]) -> float:
    """The share that survives of the true difference of two runs of the same directions."""
    true = np.subtract(*(with_floor(run.clean, run.sigma) for run in runs))[runs[0].brain]
    return float(np.sum(np.subtract(*results)[runs[0].brain] * true) / np.sum(true**2))


def _cases() -> Iterator[tuple[str, list[Phantom]]]:
    head = make_phantom({1000: 32}, 4, shape=_SHAPE, seed=12)
    quarters = [np.r_[n, 4 + 8 * n : 12 + 8 * n] for n in range(4)]
    for name, gains in (("", (1, 1, 1, 1)), (", gains 0.8 to 3", (1, 1.3, 0.8, 3))):
        runs = [acquired(head, quarters[n], n, gain) for n, gain in enumerate(gains)]
        yield f"4 runs of 8 directions{name}", runs
    half = np.r_[0, 4:20]
    first = acquired(head, half, 0)
    yield "2 runs of 16, gains 1 and 1.1", [first, acquired(head, half, 1, 1.1)]
    yield "2 echoes of 16", [first, acquired(_later_echo(head), half, 1)]
    for voxels in (3, 0.5):
        runs = [acquired(distorted(head, s * voxels), half, n) for n, s in enumerate((1, -1))]
        yield f"2 runs of 16, distorted by ±{voxels} voxels", runs


def several_series(folder: Path, preset: str = "fast") -> Rows:
    """The figures of the run that fares worst. No sidecar tells how the runs are distorted."""
    yield ["Case", "Denoised", "gain, dB", "contrast kept", "difference kept"]
    for name, runs in _cases():
        judges = [known(run).judge for run in runs]
        with warnings.catch_warnings(action="ignore"):
            ways = list(_results(runs, preset))
        for way, results in ways:
            figures = [judge(result) for judge, result in zip(judges, results, strict=True)]
            gain, contrast = (min(f[key] for f in figures) for key in ("gain, dB", "contrast kept"))
            kept = f"{difference_kept(runs, results):.3f}" if len(runs) == 2 else ""
            yield [name, way, f"{gain:.2f}", f"{contrast:.3f}", kept]
