"""Quality control of the raw scan: SNR by shell, neighbouring DWI correlation, and faults."""

from collections.abc import Iterator
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from pydra_difusion.evaluation.metrics import tsv
from pydra_difusion.method.prepare.dropouts import MIN_PEERS, slice_signal
from pydra_difusion.report.faults import (
    BRIGHT,
    CORRUPT,
    DROPPED,
    SPIKE,
    Fault,
    correlation,
    corrupt_volumes,
    spikes,
)
from pydra_difusion.report.residuals import NoiseScale
from pydra_difusion.report.views import Viewpoint, central_voxel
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

    @property
    def unjudged_slices(self) -> list[int]:
        """The slices that were checked in no volume."""
        return np.flatnonzero(np.isnan(self.slice_signal).all(0)).tolist()


def measure_quality(view: Viewpoint, noise: NoiseScale) -> Quality:
    """Measure the raw scan of `view`, in three passes over its volumes."""
    tissue = _tissue_above_floor(view, noise)
    pixels = _judged_pixels(_slices_first(view, tissue))
    in_tissue = _sample_voxels(tissue)
    anywhere = _sample_voxels(np.ones_like(tissue))
    per_volume = [
        (volume[in_tissue], volume[anywhere], _slice_means(_slices_first(view, volume), pixels))
        for volume in view.raw
    ]
    samples, grid_samples, means = (np.array(each, float) for each in zip(*per_volume, strict=True))
    table = view.gradients
    groups = _group_by_b_value(table, samples)
    signal, is_outlier = slice_signal(means, groups)

    dropped = (is_outlier & (signal < 1)).sum(1) / np.isfinite(signal).sum(1).clip(1)
    levels = np.median(abs(samples), 1)
    found = [f for group in groups for f in corrupt_volumes(grid_samples, levels, group, dropped)]
    corrupt = {fault.volume for fault in found}
    of_slices = (*_outlier_slices(signal, is_outlier), *_spikes(view, groups, noise))
    found += [fault for fault in of_slices if fault.volume not in corrupt]
    found.sort(key=attrgetter("volume"))

    snr = np.median(samples / noise.sigma[in_tissue], 1) / noise.levels
    shells = [
        {
            "b": 0 if table.b0[group[0]] else int(float(f"{np.median(table.bvals[group]):.2g}")),
            "volumes": len(group),
            "snr": float(np.median(snr[group])) if noise.is_measured else None,
        }
        for group in groups
        if table
    ]
    kinds = [fault.kind for fault in found]
    record = {
        "format_version": FORMAT_VERSION,
        "voxel_size": view.voxel_size.round(2).tolist(),
        "shells": shells,
        "neighbour_correlation": _neighbour_correlation(samples, table),
        "slices_judged": int(np.isfinite(signal).sum()),
        "counts": {kind: kinds.count(kind) for kind in (CORRUPT, DROPPED, BRIGHT, SPIKE)},
        "faults": [_located(fault, view, tissue) for fault in found],
    }
    return Quality(record, signal)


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
    return float(np.mean([*map(correlation, samples, samples[distance.argmin(1)])]))


def _sample_voxels(mask: np.ndarray) -> tuple[np.ndarray, ...]:
    """The indices of a reproducible random sample of a mask's voxels."""
    voxels = np.flatnonzero(mask)
    count = min(len(voxels), _SAMPLED_VOXELS)
    chosen = np.random.default_rng(0).choice(voxels, count, replace=False)
    return np.unravel_index(np.sort(chosen), mask.shape)


def _slices_first(view: Viewpoint, volume: np.ndarray) -> np.ndarray:
    """An (x, y, z) volume as (slice, row, column)."""
    return np.moveaxis(volume, view.slice_axis, 2).T


def _tissue_above_floor(view: Viewpoint, noise: NoiseScale) -> np.ndarray:
    """What lies at the noise floor, like the muscle around a spinal cord, tells nothing."""
    snr = ndimage.uniform_filter(view.mean, 3) / noise.sigma
    masks = (view.tissue & (snr > threshold) for threshold in _MIN_TISSUE_SNR)
    enough = _MIN_TISSUE_SHARE * view.tissue.sum()
    return next((mask for mask in masks if mask.sum() > enough), view.tissue)


def _judged_pixels(tissue: np.ndarray) -> dict[int, np.ndarray]:
    """The flat indices of the core of each slice that has enough (slice, row, column) `tissue`."""
    # Motion changes the rim of the head, and a dropout all of a slice.
    core = ndimage.minimum_filter(tissue, 3)
    enough = np.clip(_MIN_SLICE_SHARE * core.sum((1, 2)).max(), *_MIN_SLICE_VOXELS)
    return {index: np.flatnonzero(mask) for index, mask in enumerate(core) if mask.sum() >= enough}


def _slice_means(images: np.ndarray, judged: dict[int, np.ndarray]) -> np.ndarray:
    """The (slice, 3) means for `slice_signal`, without the brightest pixel, in case of a spike."""
    padded = np.pad(images.reshape(len(images), -1), ((1, 1), (0, 0)), constant_values=np.nan)
    means = np.full((len(images), 3), np.nan)
    for index, pixels in judged.items():
        values = padded[index : index + 3].take(pixels, 1)
        means[index] = (values.sum(1, float) - values.max(1)) / (len(pixels) - 1)
    return means


def _group_by_b_value(table: Gradients | None, samples: np.ndarray) -> list[np.ndarray]:
    """The volumes of each b-value, or else brightness. A trace or ADC image is in no group."""
    if table is None:
        return group_by_level(samples.mean(1), _BRIGHTNESS_GAP)[::-1]
    measured = np.flatnonzero(~table.derived)
    levels = np.where(table.b0, 0, table.bvals)[measured]
    return [measured[group] for group in group_by_level(levels, SHELL_GAP)]


def _outlier_slices(signal: np.ndarray, is_outlier: np.ndarray) -> Iterator[Fault]:
    for volume, index in np.argwhere(is_outlier).tolist():
        share = signal[volume, index]
        text = f"It has {share:.0%} of the signal expected."
        yield Fault(DROPPED if share < 1 else BRIGHT, volume, index, share, text)


def _spikes(view: Viewpoint, groups: list[np.ndarray], noise: NoiseScale) -> Iterator[Fault]:
    """Yield the spikes of each volume, whose reference is the median of a few of its group."""
    subsets = [
        group[np.linspace(0, len(group) - 1, _REFERENCE_VOLUMES, dtype=int)] for group in groups
    ]
    wanted = np.concatenate(subsets)
    held = {
        volume: _slices_first(view, values)
        for volume, values in enumerate(view.raw)
        if volume in wanted
    }
    median = _REFERENCE_VOLUMES // 2  # by its rank, which is quicker than `np.median`
    references = [
        np.sort([held[volume] for volume in subset], 0)[median].copy() for subset in subsets
    ]
    del held
    brightest = ndimage.maximum_filter(np.abs(references).max(0), 3)
    for volume, values in enumerate(view.raw):
        images = _slices_first(view, values)
        for group, reference in zip(groups, references, strict=True):
            if volume in group:
                usual = reference if len(group) >= MIN_PEERS else images
                yield from spikes(volume, images, usual, brightest, noise.median_sigma)


def _located(fault: Fault, view: Viewpoint, tissue: np.ndarray) -> Json:
    """A fault's record, with the voxel to look at: its own, or else one amid the `tissue`."""
    index = view.middle_slice if fault.slice is None else fault.slice
    row, column = fault.pixel or central_voxel(_slices_first(view, tissue)[index])
    voxel = np.insert([column, row], view.slice_axis, index).tolist()
    record = {key: getattr(fault, key) for key in _COLUMNS}
    return record | {"size": float(f"{fault.size:.3g}"), "voxel": voxel}
