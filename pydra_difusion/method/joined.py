"""Which of several series are denoised as one.

Series of one anatomy help each other, whatever their gains and contrasts. But a faint difference
between them is dimmed like any faint detail, and topup and eddy live on such differences. So series
that are distorted otherwise are kept apart. So are two heads, and two versions of one acquisition,
whose common noise would pass for signal.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from itertools import islice
from typing import Self

import attrs
import numpy as np
from nibabel.affines import voxel_sizes
from nibabel.orientations import aff2axcodes

from pydra_difusion.method.likeness import noise_sample, same_head, share_noise
from pydra_difusion.method.prepare.distortion import distorted_alike
from pydra_difusion.scan.formats.image import spans_space
from pydra_difusion.scan.formats.magnitude import real_valued
from pydra_difusion.scan.gradients import SHELL_GAP, Gradients, group_by_level
from pydra_difusion.scan.joining import join_tables
from pydra_difusion.scan.series import Scan
from pydra_difusion.scan.source import Source
from pydra_difusion.support.files import Json

_PHASE = "whether they have a phase"
_COMPLEX = "whether they hold complex values"
_READOUTS = ("TotalReadoutTime", "EffectiveEchoSpacing")
_READOUT_TOLERANCE = 0.01  # relative
_MAX_AVERAGED = 16  # volumes, for the image that shows the distortion
_MAX_COMPARED = 8  # volumes, for the noise that two series share


@attrs.frozen(eq=False)
class Candidate:
    """What decides whether a series is joined to others of its grid."""

    name: str
    gradients: Gradients | None
    #: The fields of its sidecar.
    fields: Json
    #: How it is stored, as part of its `traits`.
    storage: dict[str, object]
    #: Gives its volumes as real values.
    volumes: Callable[[], Iterable[np.ndarray]]
    voxel_size: np.ndarray = np.ones(3)

    @classmethod
    def of(cls, source: Source, noise_in: object = None) -> Self:
        """Describe a series on disk."""
        image = source.image
        is_oriented = spans_space(image.affine)
        order = aff2axcodes(image.affine) if is_oriented else None
        voxel_size = voxel_sizes(image.affine) if is_oriented else np.ones(3)
        storage = {
            "the order in which their voxels are stored": order,
            "their slice axis": source.slice_axis,
            "whether they are 3D acquisitions": source.is_3d,
            _PHASE: source.has_phase,
            _COMPLEX: image.is_complex,
            "the noise level that was given for them": noise_in,
        }
        volumes = real_valued(image, source.imaginary).volumes
        return cls(str(image.path), source.gradients, source.fields, storage, volumes, voxel_size)

    @classmethod
    def in_memory(cls, scan: Scan, fields: Json, is_complex: bool) -> Self:
        """Describe an array."""
        storage: dict[str, object] = {_PHASE: scan.complex_data is not None, _COMPLEX: is_complex}
        return cls(scan.name, scan.gradients, fields, storage, lambda: np.moveaxis(scan.data, 3, 0))

    @cached_property
    def traits(self) -> dict[str, object]:
        """What must be equal in series that are joined, under words that complete "differ in"."""
        table = self.gradients
        scheme = self.fields.get("pe_scheme")  # which lists more than one direction
        return self.storage | {
            "their pe_scheme": set(map(str, scheme)) if isinstance(scheme, list) else None,
            "whether they have a gradient table": table is None,
            "whether they have gradient directions": table is None or table.bvecs is None,
            "whether they have negative values": (next(iter(self.volumes())) < 0).any(),
        }

    @cached_property
    def noise(self) -> np.ndarray:
        """The `noise_sample` of its first volumes."""
        return noise_sample(islice(self.volumes(), _MAX_COMPARED))

    @property
    def shells(self) -> dict[float, np.ndarray]:
        """The volumes of each b-value, from the lowest. With no table, all count as b0s."""
        if (table := self.gradients) is None:
            return {0.0: np.arange(_MAX_AVERAGED)}
        bvals = np.where(table.b0, 0, table.bvals)
        return {float(bvals[group].mean()): group for group in group_by_level(bvals, SHELL_GAP)}

    def mean_image(self, bval: float) -> np.ndarray:
        """Average the first volumes of one of its `shells`."""
        wanted = self.shells[bval][:_MAX_AVERAGED]
        numbered = zip(range(wanted[-1] + 1), self.volumes(), strict=False)
        return np.mean([volume for number, volume in numbered if number in wanted], 0, "f4")


def group_series(series: Sequence[Candidate]) -> tuple[list[list[int]], list[tuple[int, str]]]:
    """Put each series into the first group that it fits.

    Returns the indices of each group's series, and notes on the series that fit no earlier group:
    an index, and a sentence to follow that series' name.
    """
    groups: list[list[int]] = []
    notes = []
    for index, new in enumerate(series):
        reasons = []
        for group in groups:
            if not (difference := _difference([series[member] for member in group], new)):
                group.append(index)
                break
            first = series[group[0]].name
            note = f"is denoised separately from {first}, because they differ in {difference}."
            reasons.append((index, f"{note} Both results can be used."))
        else:
            groups.append([index])
            notes += reasons
    return groups, notes


def _difference(group: list[Candidate], new: Candidate) -> str | None:
    """Say what keeps `new` out of `group`, in words that complete "they differ in"."""
    first = group[0]
    for trait, value in first.traits.items():
        if new.traits[trait] != value:
            return trait
    for member in group:
        if sidecars := _difference_of_sidecars(member.fields, new.fields):
            return sidecars
    tables = [each.gradients for each in (*group, new) if each.gradients]
    joined = join_tables(tables) if tables else None
    if joined and (joined.derived != np.hstack([table.derived for table in tables])).any():
        return "whether their volumes without a direction are trace images or measurements"
    if any(share_noise(member.noise, new.noise) for member in group):
        return "reconstruction at most (they have the same noise, so they are one acquisition)"
    return _difference_of_images(first, new)


def _difference_of_images(first: Candidate, new: Candidate) -> str | None:
    """Compare the distortion and the anatomy of the b0s, or else of the nearest shells."""
    pairs = ((ours, theirs) for ours in first.shells for theirs in new.shells)
    ours, theirs = min(pairs, key=lambda pair: (sum(pair) > 0, abs(pair[0] - pair[1])))
    images = first.mean_image(ours), new.mean_image(theirs)
    if not (
        _sidecars_vouch(first.fields, new.fields) or distorted_alike(*images, first.voxel_size)
    ):
        return "distortion, as their images show"
    if ours or theirs:
        return None  # other directions give other contrasts, whoever's heads they are
    are_b0s = first.gradients is not None
    if not same_head(*images, first.voxel_size, strict=are_b0s):
        return "anatomy, and seem to be two heads"
    return None


def _difference_of_sidecars(first: Json, second: Json) -> str | None:
    ours, theirs = _encoding(first), _encoding(second)
    for key in (key for key in ours if key in theirs):
        a, b = ours[key], theirs[key]
        numbers = isinstance(a, int | float) and isinstance(b, int | float)
        if not (math.isclose(a, b, rel_tol=_READOUT_TOLERANCE) if numbers else a == b):
            return f"their {key} ({a} and {b})"
    return None


def _sidecars_vouch(first: Json, second: Json) -> bool:
    """Whether sidecars that do not disagree say enough to vouch for the distortion."""
    both = _encoding(first).keys() & _encoding(second).keys()
    same_shim = first.get("ShimSetting") == second.get("ShimSetting")
    return same_shim and "PhaseEncodingDirection" in both and not both.isdisjoint(_READOUTS)


def _encoding(fields: Json) -> Json:
    keys = "PhaseEncodingDirection", "PhaseEncodingAxis", *_READOUTS
    found = {key: fields[key] for key in keys if fields.get(key)}
    if direction := found.get("PhaseEncodingDirection"):
        found["PhaseEncodingAxis"] = str(direction)[0]
    return found
