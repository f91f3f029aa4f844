"""The gradient table: its checks, its shells, and the frames of its vectors."""

from typing import Self

import attrs
import numpy as np

from pydra_difusion.support.errors import InputError
from pydra_difusion.support.words import name_volumes

_MAX_B = 200_000  # s/mm², beyond any scanner, preclinical ones included
SHELL_GAP = 0.1  # b-values closer than this fraction of the larger belong to one shell
_MAX_DERIVED_PER_SHELL = 2
_MIN_LENGTH = 1e-6  # of a vector that has a direction


@attrs.frozen(eq=False)
class Gradients:
    """b-values in s/mm², and unit vectors in FSL's frame (zero where there is no direction)."""

    bvals: np.ndarray
    bvecs: np.ndarray | None
    b0_threshold: float
    notes: tuple[str, ...] = ()

    @property
    def b0(self) -> np.ndarray:
        """Which volumes are unweighted."""
        return self.bvals <= self.b0_threshold

    @property
    def derived(self) -> np.ndarray:
        """Which volumes the table shows to be computed from others: a trace or ADC image.

        They have no direction, in a shell whose other volumes have one. A shell with no directions
        holds measurements, as in IVIM or spherical encoding.
        """
        derived = np.zeros(len(self.bvals), bool)
        for shell in self._by_shell(~self.b0):
            undirected = shell[~self.weighted[shell]]
            derived[undirected] = len(undirected) <= min(_MAX_DERIVED_PER_SHELL, len(shell) - 3)
        return derived

    @property
    def weighted(self) -> np.ndarray:
        """Which volumes measure a direction."""
        return ~self.b0 & (True if self.bvecs is None else self.bvecs.any(axis=1))

    @property
    def shells(self) -> list[np.ndarray]:
        """Indices of the weighted volumes, grouped by b-value from the lowest up."""
        return self._by_shell(self.weighted)

    def select(self, volumes: np.ndarray) -> Self:
        """The table of some of the volumes."""
        bvecs = None if self.bvecs is None else self.bvecs[volumes]
        return attrs.evolve(self, bvals=self.bvals[volumes], bvecs=bvecs)

    def _by_shell(self, selected: np.ndarray) -> list[np.ndarray]:
        index = np.flatnonzero(selected)
        return [index[group] for group in group_by_level(self.bvals[index], SHELL_GAP)]


def group_by_level(levels: np.ndarray, gap: float) -> list[np.ndarray]:
    """Group the indices of `levels` in rising order, split at each relative step above `gap`."""
    order = np.argsort(levels, kind="stable")
    breaks = np.flatnonzero(np.diff(levels[order]) > gap * abs(levels[order][1:])) + 1
    return [np.sort(group) for group in np.split(order, breaks) if len(group)]


def make_gradients(
    bvals: np.ndarray,
    bvecs: np.ndarray | None,
    volumes: int,
    b0_threshold: float,
    names: tuple[object, object, object] = ("data", "bvals", "bvecs"),
) -> Gradients:
    """Check, orient and normalise a table. `names` are those of the image, bvals and bvecs."""
    image, bval_name, bvec_name = names
    if bvecs is not None and bvals.size == 3 * volumes and bvecs.size == volumes:
        cause = (
            f"has {bvals.size} values and {bvec_name} has {bvecs.size}, "
            f"for the {volumes} volumes of {image}, so the two look swapped"
        )
        raise InputError(bval_name, cause, "Exchange them")
    hint = "Give the table that belongs to this image"
    if bvals.size != volumes:
        cause = f"has {bvals.size} b-values and {image} has {volumes} volumes"
        raise InputError(bval_name, cause, hint)
    if not (np.isfinite(bvals) & (bvals >= 0)).all():
        raise InputError(bval_name, "has a b-value that is negative or not a number", "Correct it")
    notes: list[str] = []
    bvals = _in_standard_units(bvals.ravel(), b0_threshold, notes)
    if bvals.max() > _MAX_B:
        cause = f"has a b-value of {bvals.max():g} s/mm², beyond any scanner"
        raise InputError(bval_name, cause, "Write the b-values in s/mm²")
    if bvecs is not None:
        if bvecs.shape not in ((3, volumes), (volumes, 3)):
            size = "×".join(map(str, bvecs.shape))
            cause = f"has {size} values and {image} has {volumes} volumes, which need 3×{volumes}"
            raise InputError(bvec_name, cause, hint)
        bvecs = _checked_directions(as_rows(bvecs), bvals > b0_threshold, bvec_name, notes)
    table = Gradients(bvals, bvecs, b0_threshold)
    if table.derived.any():
        notes.append(
            "The gradient table gives a b-value but no direction for "
            f"{name_volumes(np.flatnonzero(table.derived))}, as for a trace or ADC image. Such "
            "volumes are passed through unchanged. The result can be used, but leave them out of "
            "model fits."
        )
    return attrs.evolve(table, notes=tuple(notes))


def as_rows(bvecs: np.ndarray) -> np.ndarray:
    """Return (volume, 3) vectors, given rows or columns. A 3×3 table follows FSL."""
    return bvecs.T if len(bvecs) == 3 else bvecs


def unit_vectors(vectors: np.ndarray) -> np.ndarray:
    """Normalise (volume, 3) vectors. Those of no length become zero."""
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    return vectors / np.where(lengths > _MIN_LENGTH, lengths, np.inf)


@np.errstate(all="ignore")
def scale_b_by_length(table: np.ndarray) -> np.ndarray:
    """Scale b by the squared length of its vector, if any is clearly not 1, as MRtrix does."""
    lengths = np.linalg.norm(table[:, :3], axis=1, keepdims=True)
    lengths[~(lengths > 0)] = 1
    if (abs(np.log(lengths**2)) > 0.01).any():
        return np.hstack([table[:, :3] / lengths, table[:, 3:] * lengths**2])
    return table


def fsl_to_world(affine: np.ndarray) -> np.ndarray:
    """The orthogonal matrix that takes a vector from FSL's frame to scanner axes."""
    left, _, right = np.linalg.svd(affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0))
    return left @ right @ fsl_to_voxel(affine)


def fsl_to_voxel(affine: np.ndarray) -> np.ndarray:
    """FSL's frame is the image's axes, with x negated where the determinant is positive."""
    return np.diag([-1.0 if np.linalg.det(affine[:3, :3]) > 0 else 1.0, 1, 1])


def _in_standard_units(bvals: np.ndarray, b0_threshold: float, notes: list[str]) -> np.ndarray:
    highest = bvals.max()
    if highest >= 1e7:
        notes.append(
            "The b-values seem to be in s/m², so they were divided by a million for denoising. "
            "The result can be used if that is their unit."
        )
        return bvals / 1e6
    # Scanners write b0s as 0.004, 1.25, 5 or 10, so small values alone do not settle the unit.
    varied = len(np.unique(bvals)) > 2 and (bvals % 5 != 0).any()
    if 0.1 <= highest < 5 or (5 <= highest <= 30 and varied and len(bvals) > 6):
        notes.append(
            "The b-values seem to be in ms/µm², so they were multiplied by 1000 for denoising. "
            "The result can be used if that is their unit."
        )
        return bvals * 1000
    if 0.1 <= highest <= b0_threshold:
        notes.append(
            f"No b-value exceeds {b0_threshold:g} s/mm², so every volume was treated as b = 0. "
            "The result can be used if that is right. If the b-values are in ms/µm², multiply "
            "them by 1000 and run again."
        )
    return bvals


def _checked_directions(
    bvecs: np.ndarray, weighted: np.ndarray, source: object, notes: list[str]
) -> np.ndarray:
    bvecs = np.where(weighted[:, None] & ~np.isnan(bvecs).all(1, keepdims=True), bvecs, 0.0)
    if not (abs(bvecs) < 1e6).all():
        raise InputError(source, "has a direction that is huge or not a number", "Correct it")
    directions = unit_vectors(bvecs)
    if (np.linalg.norm(bvecs - directions, axis=1) > 0.01).any():
        notes.append(
            "Some gradient vectors were not of unit length, so they were normalised for "
            "denoising. The result can be used, unless their lengths were meant to scale the "
            "b-values. In that case, correct the b-values and run again."
        )
    return directions


def contrast_of(values: np.ndarray, shells: list[np.ndarray]) -> np.ndarray:
    """Directional contrast: (volume, ...) `values` less their shell's mean, and 0 for the b0s."""
    contrast = np.zeros_like(values)
    for shell in shells:
        contrast[shell] = values[shell] - values[shell].mean(0)
    return contrast
