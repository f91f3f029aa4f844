"""One run of a study that can be read, and what the plan gives it."""

from collections.abc import Callable, Iterable
from pathlib import Path

from pydra_difusion.bids.output import Output
from pydra_difusion.bids.provenance import Provenance
from pydra_difusion.method.model import Protocol
from pydra_difusion.scan.source import open_noise, open_scan
from pydra_difusion.settings import Settings


class PlannedRun:
    """Making it checks the run's headers and tables."""

    def __init__(self, output: Output, run: Path, settings: Settings) -> None:
        self.run = run
        self.parts = parts = output.source.parts[run]
        self.source = open_scan(
            parts.dwi,
            parts.bval,
            parts.bvec,
            phase=parts.phase,
            imaginary=parts.imaginary,
            metadata=output.source.metadata(run),
            b0_threshold=settings.b0_threshold,
            lone_volume=True,
        )
        if parts.noise_in:
            open_noise(parts.noise_in, self.source.image)
        self.provenance = Provenance(output, run)
        self.model: Path | None = None
        #: Its labels, their names and its repeat, if it has them, by the ports of `Evaluate`.
        self.companions: dict[str, Path] = {}

    @property
    def protocol(self) -> Protocol:
        """Its b-values and directions."""
        return Protocol.of(self.source.image.shape[3], self.source.gradients)

    def has_protocol_of(self, other: "PlannedRun") -> bool:
        """Whether one model can serve both."""
        return not other.protocol.difference(self.protocol)


def sort_into_sets(
    items: Iterable[PlannedRun], fits: Callable[[PlannedRun, PlannedRun], bool]
) -> list[list[PlannedRun]]:
    """Put each run into the first set whose first member it `fits`, or else into a new one."""
    sets: list[list[PlannedRun]] = []
    for item in items:
        for members in sets:
            if fits(item, members[0]):
                members.append(item)
                break
        else:
            sets.append([item])
    return sets
