"""Quality control of the raw scan: SNR by shell, neighbouring DWI correlation, and faults."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from pydra_difusion.evaluation.metrics import tsv
from pydra_difusion.method.prepare.dropouts import MIN_PEERS, slice_signal
from pydra_difusion.report import faults
from pydra_difusion.report.faults import BRIGHT, CORRUPT, DROPPED, SPIKE
from pydra_difusion.report.residuals import Residuals
from pydra_difusion.report.views import Viewpoint
from pydra_difusion.scan.gradients import SHELL_GAP, Gradients, group_by_level
from pydra_difusion.support.files import Json

FORMAT_VERSION = 1
_SAMPLED_VOXELS = 20_000
_REFERENCE_VOLUMES = 5
#: Thresholds of SNR for tissue, where a magnitude's air has 1.25. The second is used if the first
#: leaves under `_MIN_TISSUE_SHARE` of the bright voxels.
_MIN_TISSUE_SNR = (2.5, 1.45)
_MIN_TISSUE_SHARE = 0.02
# A slice is checked if it has this share of the fullest slice's tissue, within these voxel counts.
_MIN_SLICE_SHARE = 0.05
_MIN_SLICE_VOXELS = (20, 50)
_BRIGHTNESS_GAP = 0.3  # between shells, where there is no gradient table to tell them apart
_COLUMNS = ("kind", "volume", "slice", "size", "description")


class Quality(NamedTuple):
    """The findings on a raw scan."""

    record: Json  # the content of ``quality.json``
    slice_signal: np.ndarray  # (volume, slice), over what was expected; NaN where not checked


def measure_quality(view: Viewpoint, noise: Residuals) -> Quality:
    """Measure the raw scan of `view`, in three passes over its volumes."""
    scan = _RawScan(view, noise)
    found = list(scan.corrupt_volumes())
    corrupt = {fault["volume"] for fault in found}
    found += [f for f in (*scan.outlier_slices(), *scan.spikes()) if f["volume"] not in corrupt]
    counts = Counter(fault["kind"] for fault in found)
    record = {
        "format_version": FORMAT_VERSION,
        "voxel_size": view.voxel_size.round(2).tolist(),
        "shells": list(scan.shells(view.gradients)) if view.gradients else [],
        "neighbour_correlation": _neighbour_correlation(scan.tissue_samples, view.gradients),
        "slices_judged": int(np.isfinite(scan.signal).sum()),
        "counts": {kind: counts[kind] for kind in (CORRUPT, DROPPED, BRIGHT, SPIKE)},
        "faults": sorted(found, key=lambda fault: fault["volume"]),
    }
    return Quality(record, scan.signal)


def faults_table(record: Json) -> str:
    """Format the faults of a record as TSV, one a row."""
    return tsv(_COLUMNS, ([fault[key] for key in _COLUMNS] for fault in record["faults"]))


def _neighbour_correlation(samples: np.ndarray, table: Gradients | None) -> float | None:
    """The mean correlation of each weighted volume with the one nearest to it in q-space."""
    if table is None or table.bvecs is None or table.weighted.sum() < 2:
        return None
    q = (np.sqrt(table.bvals)[:, None] * table.bvecs)[table.weighted]
    distance = (q**2).sum(1) - 2 * abs(q @ q.T)  # squared, less what each row shares
    np.fill_diagonal(distance, np.inf)
    samples = samples[table.weighted]
    return float(np.mean([*map(faults.correlation, samples, samples[distance.argmin(1)])]))


def _sample_voxels(mask: np.ndarray) -> tuple[np.ndarray, ...]:
    """The indices of a reproducible random sample of a mask's voxels."""
    voxels = np.flatnonzero(mask)
    count = min(len(voxels), _SAMPLED_VOXELS)
    chosen = np.random.default_rng(0).choice(voxels, count, replace=False)
    return np.unravel_index(np.sort(chosen), mask.shape)


def _slice_mean(images: np.ndarray, slice_index: int, pixels: tuple[np.ndarray, ...]) -> float:
    """The mean of some pixels of one slice, without the brightest, which may be a spike."""
    if not (0 <= slice_index < len(images) and len(pixels[0])):
        return np.nan
    values = images[slice_index][pixels]
    return float(np.delete(values, values.argmax()).mean(dtype=float))


class _RawScan:
    """Statistics and samples of a scan. Its `tissue` and all images are (slice, row, column)."""

    def __init__(self, view: Viewpoint, noise: Residuals) -> None:
        self.view = view
        self.noise = noise
        # What lies at the noise floor, like the muscle around a spinal cord, tells nothing.
        snr = ndimage.uniform_filter(view.mean, 3) / noise.sigma
        masks = (view.tissue & (snr > threshold) for threshold in _MIN_TISSUE_SNR)
        enough = _MIN_TISSUE_SHARE * view.tissue.sum()
        tissue = next((mask for mask in masks if mask.sum() > enough), view.tissue)
        self.tissue = self._slices_first(tissue)
        # Motion changes the rim of the head, and a dropout all of a slice.
        core = ndimage.binary_erosion(self.tissue, np.ones((3, 3, 3)), border_value=1)
        counts = core.sum((1, 2))
        checked = counts >= np.clip(_MIN_SLICE_SHARE * counts.max(), *_MIN_SLICE_VOXELS)
        slice_pixels = [np.nonzero(mask) for mask in core & checked[:, None, None]]
        in_tissue = _sample_voxels(tissue)
        anywhere = _sample_voxels(np.ones_like(tissue))

        means = []
        tissue_samples = []
        grid_samples = []
        for volume in view.raw:
            images = self._slices_first(volume)
            means += [
                _slice_mean(images, index + offset, pixels)
                for index, pixels in enumerate(slice_pixels)
                for offset in (-1, 0, 1)
            ]
            tissue_samples.append(volume[in_tissue])
            grid_samples.append(volume[anywhere])
        self.tissue_samples = np.array(tissue_samples, float)  # (volume, voxel)
        self.grid_samples = np.array(grid_samples, float)
        self.sampled_sigma = noise.sigma[in_tissue]
        self.groups = self._group_by_b_value()
        self.signal, self.is_outlier = slice_signal(
            np.reshape(means, (-1, len(core), 3)), self.groups
        )

    def shells(self, table: Gradients) -> Iterator[Json]:
        """Yield the b-value, count of volumes and SNR of the b0s and of each shell."""
        snr = np.median(self.tissue_samples / self.sampled_sigma, 1) / self.noise.levels
        for group in self.groups:
            rounded_b = int(float(f"{np.median(table.bvals[group]):.2g}"))
            yield {
                "b": 0 if table.b0[group[0]] else rounded_b,
                "volumes": len(group),
                "snr": float(np.median(snr[group])) if self.noise.is_measured else None,
            }

    def corrupt_volumes(self) -> Iterator[Json]:
        """Yield the volumes that are empty, or unlike the others of their b-value."""
        is_dropped = self.is_outlier & (self.signal < 1)
        dropped_share = is_dropped.sum(1) / np.isfinite(self.signal).sum(1).clip(1)
        levels = np.median(abs(self.tissue_samples), 1)
        fullest_slice = int(self.tissue.sum((1, 2)).argmax())
        for group in self.groups:
            found = faults.corrupt_volumes(self.grid_samples, levels, group, dropped_share)
            for volume, size, text in found:
                yield self._fault(CORRUPT, volume, fullest_slice, size, text)

    def outlier_slices(self) -> Iterator[Json]:
        """Yield the slices with too little signal, or too much."""
        for volume, index in np.argwhere(self.is_outlier).tolist():
            share = self.signal[volume, index]
            text = f"It has {share:.0%} of the signal expected."
            yield self._fault(DROPPED if share < 1 else BRIGHT, volume, index, share, text)

    def spikes(self) -> Iterator[Json]:
        """Yield the slices with stripes, or with a voxel that is far too bright."""
        if not (references := self._references()):
            return
        usual = np.max([abs(references[group[0]]) for group in self.groups], 0)
        brightest = ndimage.maximum_filter(usual, 3)
        for volume, images in enumerate(map(self._slices_first, self.view.raw)):
            if (reference := references.get(volume)) is None:
                continue
            powers = faults.stripe_power(
                images if np.array_equal(images, reference) else images - reference
            )
            for index in np.flatnonzero(powers).tolist():
                text = f"It has stripes, at {powers[index]:.0f} times the power expected."
                yield self._fault(SPIKE, volume, index, powers[index], text)
            hot = faults.hot_voxels(abs(images), brightest, self.noise.median_sigma)
            for (index, *pixel), size in hot:
                if not powers[index]:
                    text = f"A voxel is {size:.0f} times as bright as those around it."
                    yield self._fault(SPIKE, volume, index, size, text, pixel)

    def _fault(
        self,
        kind: str,
        volume: int,
        slice_index: int,
        size: float,
        description: str,
        pixel: Sequence[int] | None = None,
    ) -> Json:
        """Describe a fault at a (row, column) `pixel`, or at the centre of its slice's tissue."""
        if pixel is None:
            tissue = self.tissue[slice_index]
            pixels = np.argwhere(tissue | ~tissue.any())
            pixel = pixels[((pixels - pixels.mean(0)) ** 2).sum(1).argmin()]
        return {
            "kind": kind,
            "volume": volume,
            "slice": None if kind == CORRUPT else slice_index,
            "size": float(f"{size:.3g}"),
            "description": description,
            "voxel": np.insert(pixel[::-1], self.view.slice_axis, slice_index).tolist(),
        }

    def _slices_first(self, volume: np.ndarray) -> np.ndarray:
        return np.moveaxis(volume, self.view.slice_axis, 2).T

    def _group_by_b_value(self) -> list[np.ndarray]:
        """The volumes of each b-value. A trace or ADC image is in no group."""
        if (table := self.view.gradients) is None:
            return group_by_level(self.tissue_samples.mean(1), _BRIGHTNESS_GAP)[::-1]
        measured = np.flatnonzero(~table.derived)
        levels = np.where(table.b0, 0, table.bvals)[measured]
        return [measured[group] for group in group_by_level(levels, SHELL_GAP)]

    def _references(self) -> dict[int, np.ndarray]:
        """By volume, the median of a few of its group; in a small group, the volume itself."""
        subsets = [
            group[np.unique(np.linspace(0, len(group) - 1, _REFERENCE_VOLUMES).astype(int))]
            for group in self.groups
        ]
        images = {
            volume: self._slices_first(values)
            for volume, values in enumerate(self.view.raw)
            if any(volume in subset for subset in subsets)
        }
        references: dict[int, np.ndarray] = {}
        for group, subset in zip(self.groups, subsets, strict=True):
            peers = [images.pop(volume) for volume in subset]
            if len(group) >= MIN_PEERS:
                peers = [np.median(peers, 0)] * len(group)
            references.update(zip(group, peers, strict=True))
        return references
