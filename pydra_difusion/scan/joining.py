"""Concatenate several series of one grid into one scan, on one intensity scale."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import attrs
import numpy as np

from pydra_difusion.scan.gradients import SHELL_GAP, Gradients
from pydra_difusion.scan.limits import checked_shape, empty_series
from pydra_difusion.scan.series import Scan

_SAME_SCALE = 0.02  # relative; drift within one series is as large
_SCALE_BITS = 8  # so that 16-bit values times it, and back, are exact in float32
_TISSUE_FRACTION = 0.25  # of the bright end of the image
_MAX_AVERAGED = 16  # volumes


class Member(NamedTuple):
    """One series of a joined scan: its volumes, warnings and intensity scale."""

    volumes: slice
    notes: tuple[str, ...]
    phase_source: str | None
    scale: float = 1  # by which its values were multiplied

    @classmethod
    def alone(cls, scan: Scan) -> "Member":
        """Return the only member of a scan. The warnings stay with the scan."""
        return cls(slice(0, scan.data.shape[3]), (), scan.phase_source)

    def part_of(self, joined: np.ndarray) -> np.ndarray:
        """Take its volumes from the last axis of `joined`, and undo its scale."""
        own = joined[..., self.volumes]
        return own if self.scale == 1 else own / self.scale

    def level(self, levels: np.ndarray) -> float:
        """Return its noise level relative to the joined scan's, given that of each volume."""
        return float(np.median(self.part_of(levels)))


def join_scans(
    loaders: Sequence[Callable[[], Scan]], volumes: int, rescale: bool
) -> tuple[Scan, list[Member]]:
    """Load the series one at a time into a scan of `volumes` volumes.

    Volumes of one b-value are taken to be alike in brightness, so `rescale` evens out the gains.
    """
    scan = loaders[0]()
    if len(loaders) == 1:
        return scan, [Member.alone(scan)]
    name = f"{scan.name} and the series joined to it"
    shape = checked_shape(name, (*scan.data.shape[:3], volumes), scan.data.dtype)
    joined = attrs.evolve(
        scan,
        name=name,
        data=empty_series(shape, False),
        complex_data=None if scan.complex_data is None else empty_series(shape, True),
        empty=np.zeros(volumes, bool),
        notes=(),
    )
    members: list[Member] = []
    part = slice(0)
    for load in loaders:
        scan = load() if members else scan
        part = slice(part.stop, part.stop + scan.data.shape[3])
        scale = _scale_to(joined, scan) if members and rescale else 1
        for whole, own in ((joined.data, scan.data), (joined.complex_data, scan.complex_data)):
            if whole is not None and own is not None:
                with np.errstate(invalid="ignore"):
                    np.multiply(own, scale, out=whole[..., part])
        joined.empty[part] = scan.empty
        table = join_tables([joined.gradients, scan.gradients]) if members else scan.gradients
        joined = attrs.evolve(joined, gradients=table, signed=joined.signed or scan.signed)
        members.append(Member(part, scan.notes, scan.phase_source, scale))
        del scan
    return joined, members


def join_tables(tables: Sequence[Gradients | None]) -> Gradients | None:
    """Concatenate tables. B-values or vectors that one series lacks are dropped for all."""
    known = [table for table in tables if table]
    if len(known) < len(tables):
        return None
    vectors = [table.bvecs for table in known if table.bvecs is not None]
    bvecs = np.vstack(vectors) if len(vectors) == len(known) else None
    return Gradients(np.hstack([table.bvals for table in known]), bvecs, known[0].b0_threshold)


def _scale_to(joined: Scan, scan: Scan) -> float:
    """Return the factor that makes `scan` as bright as the volumes `joined` so far.

    It compares their largest common shell, since a lone b0 may precede the steady state.
    """
    if joined.gradients is None or scan.gradients is None:
        return 1
    bvals = _measured_bvals(scan)
    # Column n marks the volumes that lie in the shell of volume n of `scan`.
    in_joined = abs(_measured_bvals(joined)[:, None] - bvals) <= SHELL_GAP * bvals
    in_scan = abs(bvals[:, None] - bvals) <= SHELL_GAP * bvals
    counts = np.minimum(in_joined.sum(0), in_scan.sum(0))
    if not counts.any():
        return 1
    reference, image = (
        each.data[..., np.flatnonzero(shells[:, counts.argmax()])[:_MAX_AVERAGED]].mean(3)
        for each, shells in ((joined, in_joined), (scan, in_scan))
    )
    known = np.isfinite(reference) & np.isfinite(image) & (reference > 0) & (image > 0)
    if not known.any():
        return 1
    reference, image = reference[known].astype(float), image[known].astype(float)
    both = np.sqrt(reference * image)
    tissue = both > _TISSUE_FRACTION * np.percentile(both, 98)
    ratio = float(reference[tissue].mean() / image[tissue].mean())
    if abs(ratio - 1) < _SAME_SCALE:
        return 1
    mantissa, exponent = math.frexp(ratio)
    return math.ldexp(round(mantissa * 2**_SCALE_BITS), exponent - _SCALE_BITS)


def _measured_bvals(scan: Scan) -> np.ndarray:
    """Return each volume's b-value: 0 for a b0, and NaN for an empty or derived volume."""
    table = scan.gradients
    assert table
    unmeasured = scan.empty[: len(table.bvals)] | table.derived
    return np.where(unmeasured, np.nan, np.where(table.b0, 0, table.bvals))
