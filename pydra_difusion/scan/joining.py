"""Several series of one grid as one scan, volume after volume."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import attrs
import numpy as np

from pydra_difusion.scan.formats.voxels import empty_series
from pydra_difusion.scan.gradients import Gradients
from pydra_difusion.scan.limits import Shape, checked_shape
from pydra_difusion.scan.series import Scan, require_scan_memory


class Member(NamedTuple):
    """One series of a joined scan: where its volumes are, and what is true of it alone."""

    volumes: slice
    notes: tuple[str, ...]
    phase_source: str | None

    @classmethod
    def alone(cls, scan: Scan) -> "Member":
        """The whole of a scan, which keeps its notes itself."""
        return cls(slice(0, scan.data.shape[3]), (), scan.phase_source)

    def level(self, levels: np.ndarray) -> np.float32:
        """Its noise over that of the whole scan, given each volume's."""
        return np.float32(np.median(levels[self.volumes]))


def join_scans(loaders: Sequence[Callable[[], Scan]], volumes: int) -> tuple[Scan, list[Member]]:
    """The scan of all `volumes` of the series, of which only one at a time is in memory besides."""
    scan = loaders[0]()
    if len(loaders) == 1:
        return scan, [Member.alone(scan)]
    name, has_phase = f"{scan.name} and the series joined to it", scan.complex_data is not None
    shape: Shape = checked_shape(name, (*scan.data.shape[:3], volumes), scan.data.dtype)
    require_scan_memory(name, shape, has_phase)
    joined = attrs.evolve(
        scan,
        name=name,
        data=empty_series(shape, False),
        complex_data=empty_series(shape, True) if has_phase else None,
        empty=np.zeros(volumes, bool),
        notes=(),
    )
    members, tables, signed, start = [], [], False, 0
    for place, load in enumerate(loaders):
        scan = load() if place else scan
        part = slice(start, start := start + scan.data.shape[3])
        joined.data[..., part], joined.empty[part] = scan.data, scan.empty
        if joined.complex_data is not None:
            joined.complex_data[..., part] = scan.complex_data
        members.append(Member(part, scan.notes, scan.phase_source))
        tables.append(scan.gradients)
        signed |= scan.signed
        del scan
    return attrs.evolve(joined, gradients=join_tables(tables), signed=signed), members


def join_tables(tables: Sequence[Gradients | None]) -> Gradients | None:
    """The table of all volumes, as far as every series has one."""
    known = [table for table in tables if table]
    if len(known) < len(tables):
        return None
    vectors = [table.bvecs for table in known if table.bvecs is not None]
    bvecs = np.vstack(vectors) if len(vectors) == len(known) else None
    return Gradients(np.hstack([table.bvals for table in known]), bvecs, known[0].b0_threshold)
