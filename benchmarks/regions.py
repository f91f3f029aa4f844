"""Whether the spread of the draws is the repeatability of a region's mean, at every size of region.

A region is the voxels of white matter that lie nearest to a random one.
"""

import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from benchmarks.cases import retest
from benchmarks.running import Rows
from pydra_difusion import denoise
from pydra_difusion.evaluation.acquisition import Acquisition
from pydra_difusion.evaluation.phantom import Phantom, make_phantom
from pydra_difusion.scan.gradients import Gradients

SIZES = (1, 8, 20, 55, 300, 1000)  # voxels
_REGIONS, _DRAWS, _REPEATS = 500, 10, 5
_PHANTOMS: dict[str, tuple[dict[float, int], int, float]] = {
    "6 directions, SNR 20": ({1000: 6}, 1, 20),
    "30 directions, SNR 12": ({1000: 30}, 2, 12),
    "two shells, SNR 20": ({1000: 30, 2500: 30}, 4, 20),
}


class RegionalMeans:
    """Gives the (map, size, region) means of FA, and of MD in µm²/ms, of any series."""

    def __init__(self, table: Gradients, white_matter: np.ndarray) -> None:
        self._acquisition = Acquisition(np.eye(4), table)
        self._white_matter = white_matter
        voxels = np.argwhere(white_matter)
        centres = np.random.default_rng(0).choice(voxels, _REGIONS)
        self._nearest = KDTree(voxels).query(centres, max(SIZES))[1]

    def __call__(self, series: np.ndarray) -> np.ndarray:
        fit = self._acquisition.fit_tensor(series[self._white_matter])
        values = np.stack([fit.fa, 1000 * fit.md])[:, self._nearest]
        return np.stack([values[..., :size].mean(-1) for size in SIZES], 1)


def repeats_of(phantom: Phantom, count: int) -> list[np.ndarray]:
    """So many scans of a phantom, each with noise of its own."""
    rng = np.random.default_rng(1)
    shape = phantom.clean.shape
    noises = (rng.normal(0, phantom.sigma, (2, *shape)) for _ in range(count))
    return [np.hypot(phantom.clean + real, imaginary).astype("f4") for real, imaginary in noises]


def spread(means: Sequence[np.ndarray]) -> np.ndarray:
    """The (map, size) standard deviation over several series, pooled over the regions."""
    return np.sqrt(np.var(means, 0, ddof=1).mean(-1))


def _rows(
    name: str,
    scans: Sequence[np.ndarray],
    table: Gradients,
    white_matter: np.ndarray,
    truth: np.ndarray | None = None,
) -> Iterator[list[str]]:
    means = RegionalMeans(table, white_matter)
    with warnings.catch_warnings(action="ignore"):
        first, _, draws = denoise(scans[0], table.bvals, table.bvecs, draws=_DRAWS)
        others = [means(denoise(scan, table.bvals, table.bvecs)) for scan in scans[1:]]
    results = [means(first), *others]
    actual = spread(results)
    ratios = spread([means(draw) for draw in draws]) / actual
    biases = ["", ""]
    if truth is not None:
        squared = ((np.mean(results, 0) - means(truth)) ** 2).mean(-1) - actual**2 / len(results)
        biases = [f"{bias:.4f}" for bias in np.sqrt(squared[:, -1].clip(0))]
    for row, label in enumerate(("FA", "MD")):
        cells = (f"{ratio:.2f}" for ratio in ratios[row])
        yield ["" if row else name, label, *cells, f"{actual[row, -1]:.4f}", biases[row]]


def calibration(folder: Path) -> Rows:
    """Predicted over actual repeatability; and of the largest regions, that and the bias."""
    sizes = [f"{size:,}" for size in SIZES]
    yield ["Case", "Map", "1 voxel", *sizes[1:], f"SD, {sizes[-1]} voxels", "Their RMS bias"]
    for name, (shells, b0s, snr) in _PHANTOMS.items():
        phantom = make_phantom(shells, b0s, snr, (56, 64, 24), seed=21)
        scans = repeats_of(phantom, _REPEATS)
        white_matter = phantom.tissues["white matter"]
        yield from _rows(name, scans, phantom.gradients, white_matter, phantom.clean)
    case = retest(part=np.s_[:, :, 22:42])
    assert case.reference is not None
    assert case.white_matter is not None
    yield from _rows("real repeat", [case.data, case.reference], case.table, case.white_matter)
