"""Which images of a ``dwi`` folder belong together as one run."""

from collections.abc import Collection, Iterator, Sequence
from pathlib import Path

import attrs

from pydra_difusion.bids.names import entities_of


@attrs.frozen
class Parts:
    """The files that one run is read from, under the names of the workflows' ports."""

    dwi: Path
    phase: Path | None = None
    imaginary: Path | None = None
    noise_in: Path | None = None
    bval: Path | None = None
    bvec: Path | None = None

    @property
    def paths(self) -> list[Path]:
        """The files that are present."""
        return [path for path in attrs.astuple(self) if path]


def pair_up(
    series: Sequence[Path], noise: Sequence[Path], ignore: Collection[str]
) -> Iterator[tuple[Path, Parts]]:
    """Yield each run among the `series` of one acquisition: the image that names it, and its files.

    A magnitude names its run. A real part does so only where there is no magnitude.
    """
    by_part = {_part(path): path for path in reversed(series)}
    phase, real, imaginary = map(by_part.get, ("phase", "real", "imag"))
    noise_in = None if "noRF" in ignore else _noise_for(series[0], noise)
    magnitudes = [path for path in series if _part(path) not in ("phase", "real", "imag")]
    for path in series:
        if path in magnitudes:
            if "phase" in ignore or ("mag" in by_part and _part(path) != "mag"):
                yield path, Parts(path, noise_in=noise_in)
            elif real and imaginary and not phase:
                yield path, Parts(real, imaginary=imaginary, noise_in=noise_in)
            else:
                yield path, Parts(path, phase=phase, noise_in=noise_in)
        elif _part(path) == "real" and not (magnitudes and imaginary):
            yield path, Parts(path, imaginary=imaginary, noise_in=noise_in)


def acquisition(path: Path, *left_out: str) -> frozenset[tuple[str, str]]:
    """Return the entities that all parts of one run share, other than those `left_out`."""
    return frozenset(entities_of(path, "part", "mod", *left_out).items())


def _part(path: Path) -> str | None:
    return entities_of(path).get("part")


def _noise_for(image: Path, noise: Sequence[Path]) -> Path | None:
    """Find the noRF run whose name fits best. Its magnitude or its real part is enough for σ."""
    fitting = [
        path
        for path in noise
        if _part(path) in (None, "mag", "real") and acquisition(path) <= acquisition(image)
    ]
    return max(fitting, key=lambda path: len(acquisition(path)), default=None)
