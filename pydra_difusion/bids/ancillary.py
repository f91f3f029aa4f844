"""What a raw-style dataset holds besides the DWI, and references that name files of the output."""

import os
from collections.abc import Callable
from pathlib import Path

from pydra_difusion.bids.names import IMAGES, parse_name
from pydra_difusion.bids.output import Output
from pydra_difusion.scan.formats import stem
from pydra_difusion.scan.tables import beside
from pydra_difusion.support.alerts import warn
from pydra_difusion.support.errors import InputError
from pydra_difusion.support.files import (
    Json,
    copy,
    read_json,
    read_text,
    readable,
    write_json,
    write_text,
)

_COPIED = ("participants.json", "sessions.json", "scans.json", "LICENSE")
_KEY_COLUMNS = {"participants": "participant_id", "sessions": "session_id", "scans": "filename"}


class AncillaryFiles:
    """Copies anatomy, field maps, single-band references and tables, and keeps what went wrong."""

    def __init__(self, output: Output) -> None:
        self.output = output
        self.source = output.source
        self.failed: dict[Path, Exception] = {}

    def write_participant(self, name: str) -> None:
        """Bring the folder `name` into line with the runs that it has by now."""
        with self.output.lock(name).held():
            if self.output.raw_style:
                self._copy_participant(name)
            for run in self.source.runs_of(name):
                self._attempt(self._redirect_run, run)

    def write_top(self) -> None:
        """Write the table of the participants that the dataset has by now."""
        if not self.output.raw_style:
            return
        with self.output.lock("dataset").held():
            for name in _COPIED:
                if os.path.lexists(path := self.source.root / name):
                    self._attempt(self._copy, path)
            if os.path.lexists(path := self.source.root / "participants.tsv"):
                self._attempt(self._write_table, path)

    def _attempt(self, write: Callable[[Path], None], path: Path) -> None:
        try:
            write(path)
        except (OSError, InputError) as error:
            self.failed.setdefault(path, error)

    def _copy_participant(self, name: str) -> None:
        images = self.source.supporting_images(name)
        for path in images:
            self._attempt(self._copy_image, path)
        for path in images:
            self._attempt(self._write_sidecar, path)
        for pattern in ("*_sessions.tsv", "*_scans.tsv", "ses-*/*_scans.tsv"):
            for path in (self.source.root / name).glob(pattern):
                self._attempt(self._write_table, path)

    def _copy(self, path: Path) -> None:
        target = self.output.mirror(path)
        stat = readable(path).stat()
        if not target.exists() or _stamp(target.stat()) != _stamp(stat):
            os.utime(copy(path, target), ns=(stat.st_atime_ns, stat.st_mtime_ns))

    def _copy_image(self, path: Path) -> None:
        self._copy(path)
        self.output.copy_gradients(path, self.output.mirror(path))

    def _write_sidecar(self, image: Path) -> None:
        fields, target = self.source.metadata(image), self.output.mirror(image)
        if fields and target.exists():
            write_json(beside(target, ".json"), fields | self._references(image))

    def _redirect_run(self, run: Path) -> None:
        """A run with the reverse phase encoding may be intended for others, like a field map."""
        sidecar = beside(self.output.image(run), ".json")
        if sidecar.exists() and "IntendedFor" in (fields := read_json(sidecar)):
            write_json(sidecar, fields | self._references(run))

    def _references(self, image: Path) -> Json:
        """Return an image's IntendedFor, if it has one, in the names of the output."""
        if (given := self.source.metadata(image).get("IntendedFor")) is None:
            return {}
        entries = given if isinstance(given, list) else [given]
        renamed = (self._intended_for(image, str(entry)) for entry in entries)
        return {"IntendedFor": list(dict.fromkeys(filter(None, renamed)))}

    def _intended_for(self, image: Path, entry: str) -> str | None:
        """Rename an entry, and keep its form: a BIDS URI, or a path within the participant."""
        root = self.source.root
        scheme = "bids::" if entry.startswith("bids::") else ""
        base = root if scheme else root / image.relative_to(root).parts[0]
        entry_path = entry.removeprefix(scheme)
        if not _image_named(base, entry_path):
            cause = f"its IntendedFor names {entry!r}, which is not in the study"
            warn(image.name, [f"{cause}. That entry is left out of the copy."])
            return None
        name = self._renamed(base, entry_path)
        return name and scheme + name

    def _write_table(self, path: Path) -> None:
        """Keep the rows whose participant, session or file is in the output, as named there."""
        header, *rows = [line.split("\t") for line in read_text(path).split("\n")]
        key = _KEY_COLUMNS[parse_name(path)[1]]
        names = list(map(_unquoted, header))
        if key not in names:
            note = f"has no {key} column, so it is copied with all its rows."
            warn(path.name, [f"{note} Check them before you share the output."])
            self._copy(path)
            return
        column = names.index(key)
        header[column] = key
        kept: dict[str, list[str]] = {}  # two parts of a run have one name in the output
        for row in rows:
            if len(row) > column and (name := self._renamed(path.parent, _unquoted(row[column]))):
                row[column] = name
                kept.setdefault(name, row)
        if kept:
            lines = ("\t".join(row) + "\n" for row in (header, *kept.values()))
            write_text(self.output.mirror(path), "".join(lines))
            if os.path.lexists(columns := path.with_suffix(".json")):
                self._copy(columns)
        elif key == "participant_id" and any(self.output.root.glob("sub-*")):
            note = "names none of the output's sub-* folders, so it is not copied."
            warn(path.name, [f"{note} Check its participant_id column."])

    def _renamed(self, folder: Path, entry: str) -> str | None:
        """Return the output's name for a subfolder or an image of `folder`, if it has one."""
        mirror = self.output.mirror(folder)
        if (mirror / entry).is_dir():
            return entry
        if not (image := _image_named(folder, entry)):
            return None
        run = self.source.run_of(image)
        target = self.output.image(run) if run else self.output.mirror(image)
        return target.relative_to(mirror).as_posix() if target.exists() else None


def _image_named(folder: Path, entry: str) -> Path | None:
    """Find the image in `folder` that `entry` means, even if it was zipped or unzipped since."""
    path = Path(os.path.normpath(folder / entry))
    if folder not in path.parents:
        return None
    candidates = (path, *(Path(f"{stem(path)}{extension}") for extension in IMAGES))
    return next(filter(os.path.lexists, candidates), None)


def _unquoted(cell: str) -> str:
    """Strip the spaces and quotes that a spreadsheet may add."""
    return cell.strip().strip('"')


def _stamp(stat: os.stat_result) -> tuple[int, int]:
    return stat.st_size, stat.st_mtime_ns
