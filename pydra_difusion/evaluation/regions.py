"""The regions in which measures are taken, found once on the raw scan."""

from collections.abc import Mapping
from functools import cached_property, partial
from pathlib import Path

import attrs
import numpy as np
from dipy.reconst.dti import TensorFit
from dipy.segment.mask import median_otsu
from nibabel.affines import apply_affine
from scipy import ndimage

from pydra_difusion.evaluation.acquisition import Acquisition, unmask
from pydra_difusion.support.archive import read_archive, write_archive
from pydra_difusion.support.errors import UnavailableError
from pydra_difusion.support.files import Json, PathLike
from pydra_difusion.support.machine import working

#: The indices of some voxels along each axis.
Voxels = tuple[np.ndarray, ...]
_MIN_HEAD_SIZE = 70  # mm, across and front to back
_MIN_VOXELS = 20
_MIN_WHITE_FA = 0.3
_MAX_TISSUE_MD = 1.2e-3  # mm²/s
_MIN_CSF_MD = 2e-3  # between the two, a voxel holds both
#: In the order in which they are found: a rule may use the regions before it.
_NAMES = (
    "brain", "background", "white_matter", "grey_matter", "csf",
    "response", "callosum", "semiovale", "seed", "target",
)  # fmt: skip


@attrs.frozen(eq=False)
class Regions:
    """(x, y, z) masks by name, why others are missing, and how any departs from the protocol."""

    masks: dict[str, np.ndarray]
    reasons: dict[str, str]
    notes: dict[str, str]

    def __getitem__(self, name: str) -> np.ndarray:
        if name not in self.masks:
            raise UnavailableError(self.reasons[name])
        return self.masks[name]

    def sample(self, name: str, count: int, seed: int) -> Voxels:
        """Indices of up to `count` of a region's voxels; the same ones for the same `seed`."""
        voxels = np.random.default_rng(seed).permutation(np.argwhere(self[name]))
        return tuple(voxels[:count].T)

    def summary(self) -> dict[str, Json]:
        """Each region's size and note, or its reason for being missing."""
        found: dict[str, Json] = {name: {"unavailable": why} for name, why in self.reasons.items()}
        for name, mask in self.masks.items():
            found[name] = {"voxels": int(mask.sum()), "note": self.notes.get(name)}
        return dict(sorted(found.items()))

    def save(self, path: PathLike) -> Path:
        """Store the regions for later tasks."""
        description = {"reasons": self.reasons, "notes": self.notes}
        return write_archive(path, "regions", self.masks, description)


def load_regions(path: PathLike) -> Regions:
    """Load what `Regions.save` stored."""
    arrays, description = read_archive(path, "regions")
    return Regions({name: arrays[name] for name in _NAMES if name in arrays}, **description)


def find_regions(
    data: np.ndarray,
    acquisition: Acquisition,
    given: Mapping[str, np.ndarray],
    covered: np.ndarray | None = None,
) -> Regions:
    """Find each region that is not `given`, within the voxels that all volumes `covered`."""
    finder = _Finder(data, acquisition)
    regions = finder.regions
    for name in _NAMES:
        try:
            mask = given[name] if name in given else getattr(finder, name)()
            mask = mask if covered is None else mask & covered
            if not mask.any():
                raise UnavailableError(f"No voxel fits the region '{name}'; give it as a mask.")
            regions.masks[name] = mask
        except UnavailableError as error:
            regions.reasons[name] = str(error)
    regions.notes.update(dict.fromkeys(given, "Given by the user."))
    return regions


def _largest_component(mask: np.ndarray) -> np.ndarray:
    """The largest connected component of a mask."""
    labels, count = ndimage.label(mask)
    return labels == 1 + np.bincount(labels.ravel())[1:].argmax() if count else mask


def _require_tissue(mask: np.ndarray, tissue: str) -> np.ndarray:
    if not mask.any():
        raise UnavailableError(f"No voxel looks like {tissue}; give the regions as labels.")
    return mask


class _Finder:
    """One method a region. Vectors run over the brain's voxels, and lengths are in mm."""

    def __init__(self, data: np.ndarray, acquisition: Acquisition) -> None:
        self.data = data
        self.acquisition = acquisition
        self.regions = Regions({}, {}, {})

    def brain(self) -> np.ndarray:
        # On a b0, Otsu's threshold can fall between tissue and CSF: hence both.
        table = self.acquisition.gradients
        groups = [table.b0, table.weighted] if table else [np.ones(self.data.shape[3], bool)]
        means = [self.data.mean(3, where=group) for group in groups if group.any()]
        with working(self.acquisition.threads) as workers:
            otsu = partial(median_otsu, median_radius=2, numpass=1)
            found = [mask for _, mask in workers.map(otsu, means)]
        return ndimage.binary_fill_holes(_largest_component(np.any(found, axis=0)))

    def background(self) -> np.ndarray:
        outside = ~ndimage.binary_dilation(self.regions["brain"], iterations=10)
        if outside.sum() < 10 * _MIN_VOXELS:
            raise UnavailableError(
                "The field of view has no background ten voxels from the tissue."
            )
        if (zeroed := 1 - self.data[outside].any(axis=1).mean()) > 0.25:
            raise UnavailableError(
                f"{zeroed:.0%} of the background was set to zero, so it has no noise to measure."
            )
        return outside

    def white_matter(self) -> np.ndarray:
        return self._unmask(self.smooth.fa > _MIN_WHITE_FA)

    def grey_matter(self) -> np.ndarray:
        rest = self._unmask((self.smooth.fa <= _MIN_WHITE_FA) & (self.smooth.md < _MAX_TISSUE_MD))
        inner = ndimage.binary_erosion(self.regions["brain"], border_value=1)
        return _require_tissue(rest & inner, "grey matter")

    def csf(self) -> np.ndarray:
        return _require_tissue(self._unmask(self.smooth.md > _MIN_CSF_MD), "CSF")

    def response(self) -> np.ndarray:
        fa = np.where(self.central & (self.smooth.fa > 0.25), self.tensor.fa, 0)
        if (fa > 0.7).sum() >= _MIN_VOXELS:
            return self._unmask(fa > 0.7)
        self.regions.notes["response"] = (
            "Few voxels exceed FA 0.7, so the most anisotropic were taken."
        )
        return self._unmask((fa > 0) & (fa >= np.sort(fa)[-min(_MIN_VOXELS, len(fa))]))

    def callosum(self) -> np.ndarray:
        across, *others = (self.tensor.fa[:, None] * abs(self.tensor.evecs[:, :, 0])).T
        other = np.max(others, axis=0)
        # The pons and the commissures also run across: keep the largest such tract at the midline.
        near = self.central & (abs(self.lateral) < 25)
        tract = _largest_component(
            self._unmask(near & (self.smooth.fa * abs(self.smooth.evecs[:, 0, 0]) > 0.35))
        )
        strict = tract & self._unmask((across >= 0.6) & (other <= 0.1))
        if strict.sum() >= _MIN_VOXELS:
            return strict
        self.regions.notes["callosum"] = (
            "Few voxels met the colour FA rule, so it was eased to 0.5 and 0.2."
        )
        return tract & self._unmask((across >= 0.5) & (other <= 0.2))

    def semiovale(self) -> np.ndarray:
        callosum = apply_affine(self.acquisition.affine, np.argwhere(self.regions["callosum"]))
        middle = self.coordinates[:, 1].mean(), np.percentile(callosum[:, 2], 90)
        forward, up = (self.coordinates[:, 1:] - middle).T
        tensor = self.smooth
        box = (abs(abs(self.lateral) - 26) < 8) & (abs(forward) < 25) & (up > 0) & (up < 16)
        box &= (tensor.fa > 0.2) & (tensor.md < 1.1 * np.median(tensor.md))
        if box.sum() < 2:
            raise UnavailableError("No white matter lies above and beside the corpus callosum.")
        return self._unmask(box & (tensor.planarity >= np.median(tensor.planarity[box])))

    def seed(self) -> np.ndarray:
        callosum = self.regions["callosum"]
        offset = abs(self.lateral - np.median(self.lateral[callosum[self.regions["brain"]]]))
        return callosum & self._unmask(offset <= 4)

    def target(self) -> np.ndarray:
        return self._unmask(abs(self.lateral) > 12)

    @cached_property
    def coordinates(self) -> np.ndarray:
        return apply_affine(self.acquisition.affine, np.argwhere(self.regions["brain"]))

    @cached_property
    def central(self) -> np.ndarray:
        """The middle half of the brain's bounding box; of a thin slab, more of the height."""
        low, high = self.coordinates.min(0), self.coordinates.max(0)
        reach = np.maximum((high - low) / 4, (0, 0, 30))
        return (abs(self.coordinates - (low + high) / 2) <= reach + 1e-3).all(1)

    @cached_property
    def lateral(self) -> np.ndarray:
        """Distance to the right of the midline."""
        size = np.ptp(self.coordinates, axis=0)
        if size[:2].min() < _MIN_HEAD_SIZE:
            extent = f"{size[0]:.0f} × {size[1]:.0f} mm"
            raise UnavailableError(
                f"The tissue spans {extent}, so it is no human head; give the regions."
            )
        return self.coordinates[:, 0] - self.coordinates[:, 0].mean()

    @cached_property
    def tensor(self) -> TensorFit:
        return self.acquisition.fit_tensor(self.data[self.regions["brain"]])

    @cached_property
    def smooth(self) -> TensorFit:
        """The tensor after a blur of 1.5 mm, so that a region is not chosen by its own noise."""
        brain = self.regions["brain"]
        _ = self.acquisition.table  # raises before the costly blur if there can be no tensor
        width = 1.5 / self.acquisition.voxel_size

        def blurred(volume: np.ndarray) -> np.ndarray:
            return ndimage.gaussian_filter(volume, width)[brain]

        with working(self.acquisition.threads) as workers:
            signals = list(workers.map(blurred, np.moveaxis(self.data, 3, 0)))
        return self.acquisition.fit_tensor(np.transpose(signals))

    def _unmask(self, inside: np.ndarray) -> np.ndarray:
        return unmask(inside, self.regions["brain"], bool)
