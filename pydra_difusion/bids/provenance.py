"""What each finished run was made from: a second call skips it, and another study spares it."""

import operator
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import attrs

from pydra_difusion.bids.names import IMAGES
from pydra_difusion.bids.output import Output
from pydra_difusion.scan.formats import open_image, stem
from pydra_difusion.scan.tables import beside
from pydra_difusion.support.errors import refusal
from pydra_difusion.support.files import Json, digest, fingerprint, load_json, read_json, write_json

FORMAT_VERSION = 2
_UNREADABLE = (OSError, ValueError, KeyError, TypeError, AttributeError)


class ErrorRequest(NamedTuple):
    """What is to be written of a run's error, under the names of the workflows' ports."""

    with_error: bool = False
    draws: int = 0


@attrs.frozen
class Provenance:
    """The record of one run. One that cannot be read only means that the run is done again."""

    output: Output
    run: Path
    related: tuple[Path, ...] = ()  # the runs with which it might be joined

    @property
    def path(self) -> Path:
        """Where it is kept."""
        return self.output.private / "receipts" / f"{stem(self.run).name}.json"

    def inputs(self) -> Json:
        """The stamp and digest of each file that the run is made from, as they are now."""
        return {name: _state(path) for name, path in self._sources().items()}

    def write(
        self,
        recipe: str,
        inputs: Json,
        outputs: Sequence[Path],
        evaluation: str | None,
        error: ErrorRequest,
    ) -> None:
        """Record that `outputs` were made by `recipe` from `inputs`."""
        root, others = self.output.root, [path for path in outputs if path != self._sidecar]
        content = {
            "format_version": FORMAT_VERSION,
            "study": self.output.source.identity,
            "recipe": recipe,
            "inputs": inputs,
            "outputs": {str(path.relative_to(root)): _state(path) for path in others},
            "denoising": self._denoising(),
            "evaluation": evaluation,
            "error": list(error),
        }
        write_json(self.path, content)

    def remove_reports(self, keep: Sequence[Path]) -> None:
        """Remove the reports of the earlier result, but for those that a new one has replaced."""
        folder = self.output.report_folder(self.run)
        earlier = {folder / "metrics.json", folder / "metrics.tsv"}  # the summary reads them
        with suppress(*_UNREADABLE):
            earlier |= {self.output.root / name for name in load_json(self.path)["outputs"]}
        for path in earlier - set(keep):
            if folder in path.resolve().parents:
                self.output.inputs.protect(path)
                path.unlink(missing_ok=True)

    def is_current(self, recipe: str, evaluation: str | None, error: ErrorRequest) -> bool:
        """Whether nothing is left to do. A file is read only if its stamp has changed."""
        try:
            kept, sources, root = load_json(self.path), self._sources(), self.output.root
            return (
                kept["recipe"] == recipe
                and evaluation in (None, kept["evaluation"])
                and all(map(operator.le, error, kept.get("error", ErrorRequest())))
                and kept["denoising"] == self._denoising()
                and kept["inputs"].keys() == sources.keys()
                and all(_is_in(state, root / name) for name, state in kept["outputs"].items())
                and all(_is_in(state, sources[name]) for name, state in kept["inputs"].items())
            )
        except _UNREADABLE:
            return False

    def recipe(self) -> str | None:
        """What names the settings, model and code that the run's result was asked of."""
        try:
            return str(load_json(self.path)["recipe"])
        except _UNREADABLE:
            return None

    def changed_inputs(self, sidecar: Json) -> list[str]:
        """The names of the files that have changed, come or gone since the run's result was made.

        With no record, its `sidecar` still knows the image. One that git-annex lacks is passed.
        """
        source = self.output.source
        try:
            states = {source.root / name: s for name, s in load_json(self.path)["inputs"].items()}
        except _UNREADABLE:
            parts = source.parts[self.run]
            known = not parts.imaginary  # or else a magnitude may have been made of the two
            states = {parts.dwi: [None, sidecar["input"]["sha256"]]} if known else {}
        else:  # whether a phase or a noise scan counts depends on the options of the call
            tables = filter(None, (source.nearest(self.run, end) for end in (".bval", ".bvec")))
            states = {
                path: [None, None] for path in (*tables, *source.inherited(self.run, ".json"))
            } | states
        return [path.name for path, state in states.items() if not _is_kept(state, path)]

    def require_whole_result(self) -> None:
        """Refuse a result whose image or gradients are not as they were written."""
        image = self.output.image(self.run)
        try:
            states = {self.output.root / n: s for n, s in load_json(self.path)["outputs"].items()}
        except _UNREADABLE:  # with no record, the image can only be read through
            states = {}
            if image.exists():
                open_image(image).verify()
        for path, state in states.items():
            if path.parent == image.parent and not _is_kept(state, path):
                raise refusal(path, "is not as it was written", "Denoise the run again")

    def has_other_images(self) -> bool | None:
        """Whether the run's result was made from other images than it has now; None if unknown."""
        try:
            states = load_json(self.path)["inputs"]
            known = {state[1] for name, state in states.items() if name.endswith(IMAGES)}
            return digest(self.output.source.parts[self.run].dwi) not in known
        except _UNREADABLE:
            return None

    def is_of_other_study(self) -> bool:
        """Whether the run's result came from a study of another name or address."""
        try:
            return load_json(self.path)["study"] != self.output.source.identity
        except _UNREADABLE:  # version 1 does not say
            return self.output.has_other_sources()

    @property
    def _sidecar(self) -> Path:
        return beside(self.output.image(self.run), ".json")

    def _denoising(self) -> str:
        """Our part of the sidecar. The rest may be edited, and grows as later calls add runs."""
        return fingerprint(read_json(self._sidecar)["Denoising"])

    def _sources(self) -> dict[str, Path]:
        source = self.output.source
        runs = self.related or (self.run,)
        images = [image for run in runs for image in (run, *source.parts[run].paths)]
        sidecars = [path for image in images for path in source.inherited(image, ".json")]
        paths = [*(path for run in runs for path in source.sources(run)), *sidecars]
        return {str(path.relative_to(source.root)): path for path in paths}


def require_same_study(output: Output, runs: Sequence[Path]) -> None:
    """Refuse a source that has other images under names that the output has from another study.

    A study that has been moved passes, and so does one that is given a few participants at a time.
    """
    source = output.source

    def refuse(path: Path) -> None:
        cause = f"holds results of another study, among them one named like {path.name}"
        raise refusal(output.root, cause, "Choose another folder, or add --force to replace them")

    unknown = set(map(source.participant_of, runs))
    for run in (run for run in runs if output.image(run).exists()):
        provenance = Provenance(output, run)
        if provenance.is_of_other_study() and provenance.has_other_images() is not False:
            refuse(run)
        unknown.discard(source.participant_of(run))
    if output.raw_style and output.has_other_sources():
        for path in (path for name in sorted(unknown) for path in source.supporting_images(name)):
            copy = output.mirror(path)
            if copy.exists() and path.exists() and digest(copy) != digest(path):
                refuse(path)


def _state(path: Path) -> list[object]:
    return [_stamp(path), digest(path)]


def _is_in(state: list[object], path: Path) -> bool:
    return state[0] == _stamp(path) or state[1] == digest(path)


def _is_kept(state: list[object], path: Path) -> bool:
    """A link to content that git-annex has dropped counts as kept."""
    return _is_in(state, path) if path.exists() else path.is_symlink()


def _stamp(path: Path) -> list[int]:
    stat = path.stat()
    return [stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns]
