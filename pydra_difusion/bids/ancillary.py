"""What a raw-style dataset holds besides the DWI, and references that name files of the output."""

import os
from collections.abc import Callable, Iterable
from pathlib import Path

from pydra_difusion.bids.names import IMAGES, suffix_of
from pydra_difusion.bids.output import Output
from pydra_difusion.scan.formats import stem
from pydra_difusion.scan.tables import beside
from pydra_difusion.support.alerts import warn
from pydra_difusion.support.errors import InputError
from pydra_difusion.support.files import (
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
            images = self.source.runs_of(name)
            if self.output.raw_style:
                supporting = self.source.supporting_images(name)
                self._for_each(supporting, self._copy_image)
                images += supporting
                for pattern in ("*_sessions.tsv", "*_scans.tsv", "ses-*/*_scans.tsv"):
                    self._for_each((self.source.root / name).glob(pattern), self._write_table)
            # A run with the reverse phase encoding may be intended for others, like a field map.
            self._for_each(images, self._rewrite_intended_for)

    def write_top(self) -> None:
        """Write the table of the participants that the dataset has by now."""
        if self.output.raw_style:
            files = self.source.files_in(self.source.root)
            with self.output.lock("dataset").held():
                self._for_each((path for path in files if path.name in _COPIED), self._copy)
                tables = (path for path in files if path.name == "participants.tsv")
                self._for_each(tables, self._write_table)

    def _for_each(self, paths: Iterable[Path], write: Callable[[Path], None]) -> None:
        for path in paths:
            try:
                write(path)
            except (OSError, InputError) as error:
                self.failed.setdefault(path, error)

    def _copy(self, path: Path) -> None:
        target = self.output.mirror(path)
        stat = readable(path).stat()
        if not target.exists() or _stamp(target.stat()) != _stamp(stat):
            os.utime(copy(path, target), ns=(stat.st_atime_ns, stat.st_mtime_ns))

    def _copy_image(self, path: Path) -> None:
        target = self.output.mirror(path)
        self._copy(path)
        self.output.copy_gradients(path, target)
        if fields := self.source.metadata(path):
            write_json(beside(target, ".json"), fields)

    def _rewrite_intended_for(self, image: Path) -> None:
        """Put an image's IntendedFor, if it has one, into the names of the output."""
        sidecar = beside(self._counterpart(image), ".json")
        if sidecar.exists() and "IntendedFor" in (fields := read_json(sidecar)):
            given = self.source.metadata(image).get("IntendedFor") or []
            entries = given if isinstance(given, list) else [given]
            renamed = (self._intended_for(image, str(entry)) for entry in entries)
            kept = list(dict.fromkeys(filter(None, renamed)))
            write_json(sidecar, fields | {"IntendedFor": kept})

    def _intended_for(self, image: Path, entry: str) -> str | None:
        """Rename an entry, and keep its form: a BIDS URI, or a path within the participant."""
        root = self.source.root
        scheme = "bids::" if entry.startswith("bids::") else ""
        base = root if scheme else root / self.source.participant_of(image)
        entry_path = entry.removeprefix(scheme)
        if not _image_named(base, entry_path):
            cause = f"its IntendedFor names {entry!r}, which is not in the study"
            warn(image.name, [f"{cause}. That entry is left out of the copy."])
        name = self._renamed(base, entry_path)
        return name and scheme + name

    def _write_table(self, path: Path) -> None:
        """Keep the rows whose participant, session or file is in the output, as named there."""
        header, *rows = [line.split("\t") for line in read_text(path).split("\n")]
        key = _KEY_COLUMNS[suffix_of(path)]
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
        target = self._counterpart(image)
        return str(target.relative_to(mirror)) if target.exists() else None

    def _counterpart(self, image: Path) -> Path:
        """Return the result of the run that `image` is a part of, or else the path of its copy."""
        run = self.source.run_of.get(image)
        return self.output.image(run) if run else self.output.mirror(image)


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
