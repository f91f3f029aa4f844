"""Measures of the raw scan: its SNR by shell, the likeness of its directions, and its faults."""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from pydra_difusion.evaluation.metrics import tsv
from pydra_difusion.method.prepare.dropouts import MIN_PEERS, slice_signal
from pydra_difusion.report import faults
from pydra_difusion.report.faults import BRIGHT, CORRUPT, DROPPED, SPIKE, Fault
from pydra_difusion.report.residuals import Residuals
from pydra_difusion.report.views import Viewpoint
from pydra_difusion.scan.gradients import SHELL_GAP, Gradients, group_by_level
from pydra_difusion.support.files import Json

FORMAT_VERSION = 1
_SAMPLES = 20_000  # voxels
_CUT_SHARE = 0.3  # of the fullest slice's tissue, in an end slice that cuts through the head
_REFERENCE_VOLUMES = 5
_ABOVE_FLOOR = (2.5, 1.45)  # times σ, where a magnitude's air has a mean of 1.25
_LEAST_TISSUE = 0.02  # of what is bright; if the first of those leaves less, the second is used
_MIN_VOXELS, _MIN_SHARE = 20, 0.05  # of a slice that is judged; the share is of the fullest
_BRIGHTNESS_GAP = 0.3  # between shells, where there is no table to tell them apart
_COLUMNS = ("kind", "volume", "slice", "size", "description")


class Quality(NamedTuple):
    """What was found. `record` is the content of ``quality.json``."""

    record: Json
    faults: list[Fault]
    slice_signal: np.ndarray  # (volume, slice), over what was expected; NaN where not judged


def measure_quality(view: Viewpoint, noise: Residuals) -> Quality:
    """Measure the raw scan of `view`, in three passes over its volumes."""
    scan = _RawScan(view, noise)
    signal, odd = slice_signal(scan.means, scan.groups)
    found = list(scan.corrupt_volumes(signal, odd))
    corrupt = {fault.volume for fault in found}
    of_slices = (*scan.odd_slices(signal, odd), *scan.spikes())
    found += [fault for fault in of_slices if fault.volume not in corrupt]
    found.sort(key=lambda fault: (fault.volume, fault.kind != CORRUPT))
    counts = Counter(fault.kind for fault in found)
    record = {
        "format_version": FORMAT_VERSION,
        "voxel_size": view.voxel_size.round(2).tolist(),
        "shells": list(scan.shells()),
        "neighbour_correlation": neighbour_correlation(scan.samples, view.gradients),
        "slices_judged": int(np.isfinite(signal).sum()),
        "counts": {kind: counts[kind] for kind in (CORRUPT, DROPPED, BRIGHT, SPIKE)},
        "faults": [
            {
                "kind": fault.kind,
                "volume": fault.volume,
                "slice": None if fault.kind == CORRUPT else fault.voxel[view.slice_axis],
                "size": float(f"{fault.size:.3g}"),
                "description": fault.text,
                "voxel": list(fault.voxel),
            }
            for fault in found
        ],
    }
    return Quality(record, found, signal)


def faults_table(record: Json) -> str:
    """The faults of a record as TSV, one a row."""
    return tsv(_COLUMNS, ([fault[key] for key in _COLUMNS] for fault in record["faults"]))


def neighbour_correlation(samples: np.ndarray, table: Gradients | None) -> float | None:
    """The mean correlation of each weighted volume with the one nearest to it in q-space."""
    if table is None or table.bvecs is None or table.weighted.sum() < 2:
        return None
    volumes = np.flatnonzero(table.weighted)
    q = (np.sqrt(table.bvals)[:, None] * table.bvecs)[volumes]
    distance = (q**2).sum(1) - 2 * abs(q @ q.T)  # squared, less what each row shares
    np.fill_diagonal(distance, np.inf)
    pairs = zip(volumes, volumes[distance.argmin(1)], strict=True)
    return float(np.mean([faults.correlation(samples[a], samples[b]) for a, b in pairs]))


def _sample(mask: np.ndarray) -> tuple[np.ndarray, ...]:
    """The indices of some voxels of a mask: all of them, or always the same random ones."""
    places = np.flatnonzero(mask)
    chosen = np.random.default_rng(0).choice(places, min(len(places), _SAMPLES), replace=False)
    return np.unravel_index(np.sort(chosen), mask.shape)


def _mean(images: np.ndarray, index: int, places: tuple[np.ndarray, ...]) -> float:
    """That of one slice at `places`, without the brightest, which may be a spike."""
    if not (0 <= index < len(images) and len(places[0])):
        return np.nan
    values = images[index][places]
    return float(np.delete(values, values.argmax()).mean(dtype=float))


class _RawScan:
    """Samples of a scan's voxels. Images here are (slice, row, column)."""

    def __init__(self, view: Viewpoint, noise: Residuals) -> None:
        # What lies at the noise floor, like the muscle around a spinal cord, tells nothing.
        snr = ndimage.uniform_filter(view.signal, 3) / noise.sigma
        above = (view.tissue & (snr > least) for least in _ABOVE_FLOOR)
        tissue = next(
            (m for m in above if m.sum() > _LEAST_TISSUE * view.tissue.sum()), view.tissue
        )
        self.view, self.noise, self.tissue = view, noise, self._stacked(view.slice_axis, tissue)
        # Motion changes the rim of the head, and a dropout all of a slice.
        core = ndimage.binary_erosion(self.tissue, np.ones((3, 3, 3)), border_value=1)
        counts = core.sum((1, 2))
        judged = counts >= max(_MIN_VOXELS, _MIN_SHARE * counts.max())
        judged[[0, -1]] &= counts[[0, -1]] > _CUT_SHARE * counts.max()
        in_slices = [np.nonzero(mask) for mask in core & judged[:, None, None]]
        self.places, anywhere = _sample(tissue), _sample(np.ones_like(tissue))
        means, samples, outlines = [], [], []
        for volume in view.raw:
            images = self._stacked(view.slice_axis, volume)
            means += [
                _mean(images, n + to, at) for n, at in enumerate(in_slices) for to in (-1, 0, 1)
            ]
            samples.append(volume[self.places])
            outlines.append(volume[anywhere])
        self.means = np.reshape(means, (len(samples), len(core), 3))
        self.outlines = np.array(outlines, float)
        self.samples = np.array(samples, float)
        self.groups = self._groups()

    @staticmethod
    def _stacked(slice_axis: int, volume: np.ndarray) -> np.ndarray:
        return np.moveaxis(volume, slice_axis, 2).T

    def _voxel(self, index: int, place: tuple[int, ...] | None = None) -> tuple[int, ...]:
        """On the file's axes: a (row, column) `place` in a slice, or the middle of its tissue."""
        if place is None:
            rows = np.argwhere(self.tissue[index] | ~self.tissue[index].any())
            place = rows[((rows - rows.mean(0)) ** 2).sum(1).argmin()]
        voxel = [int(place[1]), int(place[0])]
        voxel.insert(self.view.slice_axis, index)
        return tuple(voxel)

    def _groups(self) -> list[np.ndarray]:
        """The volumes of each b-value. One that the scanner computed is in none."""
        if (table := self.view.gradients) is None:
            return group_by_level(self.samples.mean(1), _BRIGHTNESS_GAP)[::-1]
        measured = np.flatnonzero(~table.derived)
        levels = np.where(table.b0, 0, table.bvals)[measured]
        return [measured[group] for group in group_by_level(levels, SHELL_GAP)]

    def shells(self) -> Iterator[Json]:
        """The b-value, count of volumes and SNR of the b0s and of each shell."""
        table, sigma = self.view.gradients, self.noise.sigma[self.places]
        for group in self.groups if table else ():
            assert table is not None
            snr = np.median(self.samples[group] / sigma, 1) / np.take(self.noise.levels, group)
            yield {
                "b": 0
                if table.b0[group[0]]
                else int(float(f"{np.median(table.bvals[group]):.2g}")),
                "volumes": len(group),
                "snr": float(np.median(snr)) if self.noise.measured else None,
            }

    def corrupt_volumes(self, signal: np.ndarray, odd: np.ndarray) -> Iterator[Fault]:
        """Volumes that are empty, or unlike the others."""
        dropped = (odd & (signal < 1)).sum(1) / np.isfinite(signal).sum(1).clip(1)
        levels = np.median(abs(self.samples), 1)
        middle = self._voxel(int(self.tissue.sum((1, 2)).argmax()))
        for group in self.groups:
            for volume, size, text in faults.corrupt_volumes(self.outlines, levels, group, dropped):
                yield Fault(CORRUPT, volume, middle, size, text)

    def odd_slices(self, signal: np.ndarray, odd: np.ndarray) -> Iterator[Fault]:
        """Slices with too little signal, or too much."""
        for volume, index in np.argwhere(odd).tolist():
            share = signal[volume, index]
            text = f"It has {share:.0%} of the signal expected."
            yield Fault(DROPPED if share < 1 else BRIGHT, volume, self._voxel(index), share, text)

    def spikes(self) -> Iterator[Fault]:
        """Slices with stripes, or with a voxel that is far too bright."""
        if not (references := self._references()):
            return
        usual = np.max([abs(references[group[0]]) for group in self.groups], 0)
        brightest = ndimage.maximum_filter(usual, 3)
        for number, volume in enumerate(self.view.raw):
            if (reference := references.get(number)) is None:
                continue
            images = self._stacked(self.view.slice_axis, volume)
            powers = faults.stripes(
                images if np.array_equal(images, reference) else images - reference
            )
            for index in np.flatnonzero(powers).tolist():
                text = f"It has stripes, at {powers[index]:.0f} times the power expected."
                yield Fault(SPIKE, number, self._voxel(index), powers[index], text)
            for (index, *place), size in faults.hot_voxels(
                abs(images), brightest, self.noise.typical
            ):
                if not powers[index]:
                    text = f"A voxel is {size:.0f} times as bright as those around it."
                    yield Fault(SPIKE, number, self._voxel(index, tuple(place)), size, text)

    def _references(self) -> dict[int, np.ndarray]:
        """For each volume, the median of some of its peers; with too few of those, itself."""
        chosen = [
            group[np.unique(np.linspace(0, len(group) - 1, _REFERENCE_VOLUMES).astype(int))]
            for group in self.groups
        ]
        wanted = {number for some in chosen for number in some.tolist()}
        images = {
            number: self._stacked(self.view.slice_axis, volume)
            for number, volume in enumerate(self.view.raw)
            if number in wanted
        }
        references: dict[int, np.ndarray] = {}
        for group, some in zip(self.groups, chosen, strict=True):
            peers = [images.pop(number) for number in some.tolist()]
            if len(group) >= MIN_PEERS:
                peers = [np.median(peers, 0)] * len(group)
            references |= dict(zip(group.tolist(), peers, strict=True))
        return references
