"""What each finished run was made from, so that a second call can skip it."""

from collections.abc import Sequence
from pathlib import Path

import attrs

from pydra_difusion.bids.output import Output
from pydra_difusion.scan.formats import stem
from pydra_difusion.support.files import digest, load_json, write_json

FORMAT_VERSION = 1


@attrs.frozen
class Receipt:
    """The record of one run. One that cannot be read only means that the run is done again."""

    output: Output
    run: Path

    @property
    def path(self) -> Path:
        """Where it is kept."""
        return self.output.private / "receipts" / f"{stem(self.run).name}.json"

    def inputs(self) -> dict[str, list[object]]:
        """The stamp and digest of each file that the run is made from, as they are now."""
        return {name: [_stamp(path), digest(path)] for name, path in self._sources().items()}

    def write(
        self,
        recipe: str,
        inputs: dict[str, list[object]],
        outputs: Sequence[Path],
        evaluation: str | None,
    ) -> None:
        """Record that `outputs` were made by `recipe` from `inputs`."""
        sizes = {str(path.relative_to(self.output.root)): path.stat().st_size for path in outputs}
        content = {"recipe": recipe, "inputs": inputs, "outputs": sizes, "evaluation": evaluation}
        write_json(self.path, {"format_version": FORMAT_VERSION} | content)

    def is_current(self, recipe: str, evaluation: str | None) -> bool:
        """Whether nothing is left to do. A file is read only if its stamp has changed."""
        try:
            kept, sources = load_json(self.path), self._sources()
            return (
                kept["recipe"] == recipe
                and evaluation in (None, kept["evaluation"])
                and kept["inputs"].keys() == sources.keys()
                and all(  # a sidecar's IntendedFor grows as later calls add runs
                    (self.output.root / name).stat().st_size == size or name.endswith("_dwi.json")
                    for name, size in kept["outputs"].items()
                )
                and all(
                    stamp == _stamp(sources[name]) or known == digest(sources[name])
                    for name, (stamp, known) in kept["inputs"].items()
                )
            )
        except (OSError, ValueError, KeyError):
            return False

    def _sources(self) -> dict[str, Path]:
        source = self.output.source
        images = (self.run, *source.parts[self.run].paths)
        sidecars = [path for image in images for path in source.inherited(image, ".json")]
        paths = [*source.sources(self.run), *sidecars]
        return {str(path.relative_to(source.root)): path for path in paths}


def _stamp(path: Path) -> list[int]:
    stat = path.stat()
    return [stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns]
