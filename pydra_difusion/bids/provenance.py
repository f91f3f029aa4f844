"""What each finished run was made from: a second call skips it, and another study spares it."""

import hashlib
import operator
from collections.abc import Collection, Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import attrs

from pydra_difusion.bids.output import Output
from pydra_difusion.report.study import without_flags
from pydra_difusion.scan.formats import open_image, stem
from pydra_difusion.support.errors import InputError
from pydra_difusion.support.files import Json, digest, fingerprint, load_json, read_json, write_json

FORMAT_VERSION = 2
#: What reading a missing or damaged JSON record can raise.
UNREADABLE = (OSError, ValueError, KeyError, TypeError, AttributeError)


class ErrorRequest(NamedTuple):
    """Which error estimates are asked for, under the names of the workflows' ports."""

    with_error: bool = False
    draws: int = 0


@attrs.define(kw_only=True)
class Receipt:
    """The stored record of one run. The defaults stand for a missing or damaged one."""

    format_version: int = 0
    study: Json | None = None
    recipe: str | None = None  # a fingerprint of the settings, the model and the code
    #: The stamp and the SHA-256 of each file, by its path from the top of its dataset.
    inputs: Json = attrs.Factory(dict)
    outputs: Json = attrs.Factory(dict)
    denoising: str | None = None  # a fingerprint of our part of the sidecar
    evaluation: str | None = None  # a fingerprint of the evaluation's settings
    companions: Json = attrs.Factory(dict)  # as `inputs`: its labels and its repeat
    error: Sequence[int] = ErrorRequest()


class Provenance:
    """Compares a run's files as they are now with its `receipt`, and writes its `next_receipt`."""

    def __init__(self, output: Output, run: Path) -> None:
        self.output = output
        self.source = output.source
        self.run = run
        self.file = output.private / "receipts" / f"{stem(run).name}.json"
        #: The runs with which it might be joined, itself among them.
        self.related = [run]
        #: The files that its evaluation alone reads.
        self.companions: set[Path] = set()
        #: The plan fills in what is asked for, and `note_inputs` the files that are read.
        self.next_receipt = Receipt(format_version=FORMAT_VERSION, study=self.source.identity)

    @cached_property
    def receipt(self) -> Receipt:
        """The receipt that an earlier call left."""
        try:
            return Receipt(**load_json(self.file))
        except UNREADABLE:
            return Receipt()

    def is_current(self) -> bool:
        """Whether nothing is left to do. A file is read only if its stamp has changed."""
        stored = self.receipt
        asked = self.next_receipt
        try:
            is_evaluated = not asked.evaluation or (
                stored.evaluation == asked.evaluation
                and self._are_unchanged(self.companions, stored.companions)
            )
            return (
                stored.recipe == asked.recipe
                and is_evaluated
                and all(map(operator.le, asked.error, stored.error))
                and stored.denoising == self._denoising()
                and not _changed(stored.outputs, self.output.root)
                and self._are_unchanged(self._inputs(), stored.inputs)
            )
        except UNREADABLE:
            return False

    def note_inputs(self) -> None:
        """Record the state of the inputs. This comes before the run, so that a change is seen."""
        self.next_receipt.inputs = _states(self._inputs(), self.source.root)
        self.next_receipt.companions = _states(self.companions, self.source.root)

    def write(self, outputs: Sequence[Path]) -> None:
        """Record the run's new `outputs`, and remove the earlier reports that they leave."""
        root = self.output.root
        folder = self.output.report_folder(self.run)
        earlier = {root / name for name in self.receipt.outputs}
        earlier |= {folder / "metrics.json", folder / "metrics.tsv"}  # the summary reads them
        for path in earlier.difference(outputs):
            if folder in path.resolve().parents:
                self.output.inputs.protect(path)
                path.unlink(missing_ok=True)
        made = {"outputs": _states(outputs, root), "denoising": self._denoising()}
        write_json(self.file, attrs.asdict(self.next_receipt, recurse=False) | made)

    def changed_inputs(self, sidecar: Json) -> str:
        """Name the files that have changed, come or gone since the run's result was made."""
        parts = self.source.parts[self.run]
        if states := self.receipt.inputs:
            # A new phase or noise scan is passed over: whether it counts depends on the options.
            tables = [parts.bval, parts.bvec, *self.source.inherited(self.run, ".json")]
            names = [str(path.relative_to(self.source.root)) for path in tables if path]
            states = dict.fromkeys(names, (None, None)) | states
        elif not parts.imaginary:  # else the sidecar may describe a magnitude made of the two
            states = {str(parts.dwi): (None, sidecar["input"]["sha256"])}
        return names_of_changed(states, self.source.root)

    def require_whole_result(self) -> None:
        """Refuse a result whose image or gradients are not as they were written."""
        image = self.output.image(self.run)
        if self.receipt.format_version < FORMAT_VERSION:  # it has no checksums
            if image.exists():
                open_image(image).verify()
            return
        series = {n: state for n, state in self.receipt.outputs.items() if n.startswith("sub-")}
        if changed := names_of_changed(series, self.output.root):
            raise InputError(changed, "is not as it was written", "Denoise the run again")

    def has_same_image(self) -> bool:
        """Whether the receipt shows that the result was made from the run's present image."""
        image = self.source.parts[self.run].dwi
        known = [sha256 for _, sha256 in self.receipt.inputs.values()]
        return image.exists() and digest(image) in known

    def _are_unchanged(self, paths: set[Path], states: Json) -> bool:
        """Whether `states` are those of exactly these files of the source, as they are now."""
        root = self.source.root
        return {root / name for name in states} == paths and not _changed(states, root)

    def _denoising(self) -> str:
        """Fingerprint our part of the sidecar. The user, or a later call, may edit the rest."""
        return fingerprint(read_json(self.output.sidecar(self.run))["Denoising"])

    def _inputs(self) -> set[Path]:
        files = {path for run in self.related for path in self.source.parts[run].paths}
        sidecars = (self.source.inherited(path, ".json") for path in (*self.related, *files))
        return files.union(*sidecars)


def of_another_study(output: Output, runs: Sequence[Path]) -> Iterator[Path]:
    """Yield the source's images under whose names the output has those of another study.

    A study that has been moved has none, nor has one that is given a few participants at a time.
    """
    source = output.source
    has_other_sources = output.has_other_sources()
    without_results = set(map(source.participant_of, runs))
    for run in runs:
        if output.image(run).exists():
            without_results.discard(source.participant_of(run))
            provenance = Provenance(output, run)
            study = provenance.receipt.study
            is_of_other_study = study != source.identity if study else has_other_sources
            if is_of_other_study and not provenance.has_same_image():
                yield run
    if output.raw_style and has_other_sources:
        for name in sorted(without_results):
            for path in source.supporting_images(name):
                copy = output.mirror(path)
                if copy.exists() and path.exists() and digest(copy) != digest(path):
                    yield path


def names_of_changed(states: Json, root: Path) -> str:
    """Name the files that have left these `states`, but for any that git-annex has dropped."""
    changed = _changed(states, root)
    return ", ".join(path.name for path in changed if path.exists() or not path.is_symlink())


def _states(paths: Collection[Path], root: Path) -> Json:
    """Stamp and checksum each file, by its path from `root` or, outside that, its whole path."""
    return {
        str(path).removeprefix(f"{root}/"): [_stamp(path), _checksum(path)]
        for path in sorted(paths)
    }


def _changed(states: Json, root: Path) -> list[Path]:
    """List the files that are missing, or have both another stamp and another SHA-256."""
    changed = []
    for name, (stamp, sha256) in states.items():
        path = root / name
        if not path.exists() or (stamp != _stamp(path) and sha256 != _checksum(path)):
            changed.append(path)
    return changed


def _checksum(path: Path) -> str:
    """SHA-256 of a file; of a page, without what the group level has put into it."""
    if path.suffix == ".html":
        return hashlib.sha256(without_flags(path.read_bytes())).hexdigest()
    return digest(path)


def _stamp(path: Path) -> list[int]:
    stat = path.stat()
    return [stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns]
