"""What each finished run was made from: a second call skips it, and another study spares it."""

import hashlib
import operator
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import attrs

from pydra_difusion.bids.output import Output
from pydra_difusion.report.study import without_flags
from pydra_difusion.scan.formats import open_image, stem
from pydra_difusion.scan.tables import beside
from pydra_difusion.support.errors import InputError
from pydra_difusion.support.files import Json, digest, fingerprint, load_json, read_json, write_json

FORMAT_VERSION = 2
#: What reading a missing or damaged JSON record can raise.
UNREADABLE = (OSError, ValueError, KeyError, TypeError, AttributeError)


class ErrorRequest(NamedTuple):
    """Which error estimates are asked for, under the names of the workflows' ports."""

    with_error: bool = False
    draws: int = 0


@attrs.frozen(kw_only=True)
class Receipt:
    """The stored record of one run. The defaults stand for a missing or damaged one."""

    format_version: int = 0
    study: Json | None = None
    recipe: str | None = None  # a fingerprint of the settings, the model and the code
    #: The stamp and the SHA-256 of each file, by its path from the top of its dataset.
    inputs: Json = attrs.field(factory=dict)
    outputs: Json = attrs.field(factory=dict)
    denoising: str | None = None  # a fingerprint of our part of the sidecar
    evaluation: str | None = None  # a fingerprint of the evaluation's settings
    companions: Json = attrs.field(factory=dict)  # as `inputs`: its labels and its repeat
    error: Sequence[int] = ErrorRequest()


@attrs.frozen
class Provenance:
    """Compares a run's receipt with its files as they are now."""

    output: Output
    run: Path
    related: Sequence[Path] = ()  # the runs with which it might be joined
    companions: Sequence[Path] = ()  # the files that its evaluation alone reads

    @cached_property
    def receipt(self) -> Receipt:
        """The receipt that an earlier call left."""
        try:
            return Receipt(**load_json(self._path))
        except UNREADABLE:
            return Receipt()

    def states(self) -> tuple[Json, Json]:
        """Return the present state of the run's inputs, and of its companions."""
        root = self.output.source.root
        return _states(self._sources(), root), _states(set(self.companions), root)

    def write(
        self,
        recipe: str,
        states: tuple[Json, Json],
        outputs: Sequence[Path],
        evaluation: str | None,
        error: ErrorRequest,
    ) -> None:
        """Record that `outputs` were made by `recipe` from files in these `states`."""
        inputs, companions = states
        receipt = Receipt(
            format_version=FORMAT_VERSION,
            study=self.output.source.identity,
            recipe=recipe,
            inputs=inputs,
            outputs=_states(set(outputs) - {self._sidecar}, self.output.root),
            denoising=self._denoising(),
            evaluation=evaluation,
            companions=companions,
            error=error,
        )
        write_json(self._path, attrs.asdict(receipt, recurse=False))

    def remove_reports(self, keep: Sequence[Path]) -> None:
        """Remove the reports of the earlier result, but for those that a new one has replaced."""
        folder = self.output.report_folder(self.run)
        earlier = {self.output.root / name for name in self.receipt.outputs}
        earlier |= {folder / "metrics.json", folder / "metrics.tsv"}  # the summary reads them
        for path in earlier - set(keep):
            if folder in path.resolve().parents:
                self.output.inputs.protect(path)
                path.unlink(missing_ok=True)

    def is_current(self, recipe: str, evaluation: str | None, error: ErrorRequest) -> bool:
        """Whether nothing is left to do. A file is read only if its stamp has changed."""
        receipt = self.receipt
        source = self.output.source.root
        try:
            return (
                receipt.recipe == recipe
                and (evaluation is None or self._has_evaluation(evaluation))
                and all(map(operator.le, error, receipt.error))
                and receipt.denoising == self._denoising()
                and {source / name for name in receipt.inputs} == self._sources()
                and not _changed(receipt.outputs, self.output.root)
                and not _changed(receipt.inputs, source)
            )
        except UNREADABLE:
            return False

    def changed_inputs(self, sidecar: Json) -> list[str]:
        """Name the files that have changed, come or gone since the run's result was made."""
        source = self.output.source
        parts = source.parts[self.run]
        if states := self.receipt.inputs:
            # A new phase or noise scan is passed over: whether it counts depends on the options.
            tables = [parts.bval, parts.bvec, *source.inherited(self.run, ".json")]
            names = [str(path.relative_to(source.root)) for path in tables if path]
            states = dict.fromkeys(names, (None, None)) | states
        elif not parts.imaginary:  # else the sidecar may describe a magnitude made of the two
            states = {str(parts.dwi): (None, sidecar["input"]["sha256"])}
        return [path.name for path in _changed(states, source.root) if not _is_dropped(path)]

    def changed_companions(self) -> list[str]:
        """Name the labels and the repeat, if they have changed or gone since the evaluation."""
        changed = _changed(self.receipt.companions, self.output.source.root)
        return [path.name for path in changed if not _is_dropped(path)]

    def require_whole_result(self) -> None:
        """Refuse a result whose image or gradients are not as they were written."""
        image = self.output.image(self.run)
        if self.receipt.format_version < FORMAT_VERSION:  # it has no checksums
            if image.exists():
                open_image(image).verify()
            return
        folder = image.parent.relative_to(self.output.root)
        states = {n: state for n, state in self.receipt.outputs.items() if Path(n).parent == folder}
        for path in _changed(states, self.output.root):
            if not _is_dropped(path):
                raise InputError(path, "is not as it was written", "Denoise the run again")

    def has_same_image(self) -> bool:
        """Whether the receipt shows that the result was made from the run's present image."""
        image = self.output.source.parts[self.run].dwi
        known = [sha256 for _, sha256 in self.receipt.inputs.values()]
        return image.exists() and digest(image) in known

    def is_of_other_study(self) -> bool:
        """Whether the run's result came from a study of another name or address."""
        if self.receipt.study is None:
            return self.output.has_other_sources()
        return self.receipt.study != self.output.source.identity

    @property
    def _path(self) -> Path:
        return self.output.private / "receipts" / f"{stem(self.run).name}.json"

    @property
    def _sidecar(self) -> Path:
        return beside(self.output.image(self.run), ".json")

    def _has_evaluation(self, evaluation: str) -> bool:
        receipt = self.receipt
        root = self.output.source.root
        return (
            receipt.evaluation == evaluation
            and {root / name for name in receipt.companions} == set(self.companions)
            and not _changed(receipt.companions, root)
        )

    def _denoising(self) -> str:
        """Fingerprint our part of the sidecar. The user, or a later call, may edit the rest."""
        return fingerprint(read_json(self._sidecar)["Denoising"])

    def _sources(self) -> set[Path]:
        source = self.output.source
        runs = self.related or [self.run]
        files = {path for run in runs for path in source.parts[run].paths}
        return files.union(*(source.inherited(path, ".json") for path in (*runs, *files)))


def require_same_study(output: Output, runs: Sequence[Path]) -> None:
    """Refuse a source that has other images under names that the output has from another study.

    A study that has been moved passes, and so does one that is given a few participants at a time.
    """
    source = output.source

    def refuse(path: Path) -> None:
        cause = f"holds results of another study, among them one named like {path.name}"
        raise InputError(
            output.root, cause, "Choose another folder, or add --force to replace them"
        )

    unknown = set(map(source.participant_of, runs))
    for run in (run for run in runs if output.image(run).exists()):
        provenance = Provenance(output, run)
        if provenance.is_of_other_study() and not provenance.has_same_image():
            refuse(run)
        unknown.discard(source.participant_of(run))
    if output.raw_style and output.has_other_sources():
        for path in (path for name in sorted(unknown) for path in source.supporting_images(name)):
            copy = output.mirror(path)
            if copy.exists() and path.exists() and digest(copy) != digest(path):
                refuse(path)


def _states(paths: set[Path], root: Path) -> Json:
    """Stamp and checksum each file, by its path from `root` or, outside that, its whole path."""
    names = (path.relative_to(root) if root in path.parents else path for path in sorted(paths))
    return {str(name): [_stamp(root / name), _checksum(root / name)] for name in names}


def _checksum(path: Path) -> str:
    """SHA-256 of a file; of a page, without what the group level has put into it."""
    if path.suffix == ".html":
        return hashlib.sha256(without_flags(path.read_bytes())).hexdigest()
    return digest(path)


def _changed(states: Json, root: Path) -> list[Path]:
    """List the files that are missing, or have both another stamp and another SHA-256."""
    changed = []
    for name, (stamp, sha256) in states.items():
        path = root / name
        if not path.exists() or (stamp != _stamp(path) and sha256 != _checksum(path)):
            changed.append(path)
    return changed


def _is_dropped(path: Path) -> bool:
    """Whether it is a link to content that git-annex has dropped, which is no change."""
    return path.is_symlink() and not path.exists()


def _stamp(path: Path) -> list[int]:
    stat = path.stat()
    return [stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns]
