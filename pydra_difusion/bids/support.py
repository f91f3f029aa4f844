"""What a raw-style dataset holds besides the DWI, with every reference naming a file in it."""

import os
from collections.abc import Callable
from pathlib import Path

from pydra_difusion.bids.names import IMAGES
from pydra_difusion.bids.output import Output
from pydra_difusion.errors import InputError
from pydra_difusion.files import copy, read_text, readable, write_json, write_text
from pydra_difusion.scan.formats import stem
from pydra_difusion.scan.tables import beside

_COPIED = ("participants.json", "sessions.json", "scans.json", "LICENSE")


class Support:
    """Copies anatomy, field maps, single-band references and tables, and keeps what went wrong."""

    def __init__(self, output: Output) -> None:
        self.output, self.source = output, output.source
        self.failed: dict[Path, Exception] = {}
        self.warnings: dict[Path, str] = {}

    def write_participant(self, name: str) -> None:
        """Bring the folder `name` into line with the runs that it has by now."""
        if not self.output.raw_style:
            return
        folder, images = self.source.root / name, self.source.supporting_images(name)
        with self.output.lock(name):
            for path in images:
                self._attempt(self._copy_image, path)
            for path in images:
                self._attempt(self._write_sidecar, path)
            for pattern in ("*_sessions.tsv", "*_scans.tsv", "ses-*/*_scans.tsv"):
                for path in folder.glob(pattern):
                    self._attempt(self._write_table, path)

    def write_top(self) -> None:
        """Write the table of the participants that the dataset has by now."""
        if not self.output.raw_style:
            return
        with self.output.lock("dataset"):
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

    def _copy(self, path: Path) -> None:
        target, stat = self.output.mirror(path), readable(path).stat()
        if not target.exists() or _stamp(target.stat()) != _stamp(stat):
            os.utime(copy(path, target), ns=(stat.st_atime_ns, stat.st_mtime_ns))

    def _copy_image(self, path: Path) -> None:
        self._copy(path)
        self.output.copy_gradients(path, self.output.mirror(path))

    def _write_sidecar(self, image: Path) -> None:
        fields, target = self.source.metadata(image), self.output.mirror(image)
        if "IntendedFor" in fields:
            given = fields["IntendedFor"]
            entries = given if isinstance(given, list) else [given]
            renamed = (self._intended_for(image, str(entry)) for entry in entries)
            fields["IntendedFor"] = list(dict.fromkeys(filter(None, renamed)))
        if fields and target.exists():
            write_json(beside(target, ".json"), fields)

    def _intended_for(self, image: Path, entry: str) -> str | None:
        """An entry in the form that it had: a BIDS URI, or a path from the participant's folder."""
        root = self.source.root
        scheme = "bids::" if entry.startswith("bids::") else ""
        base = root if scheme else root / image.relative_to(root).parts[0]
        if not (named := _image_named(base, entry.removeprefix(scheme))):
            self.warnings[image] = (
                f"its IntendedFor names {entry!r}, which is not in the study, so that is left out."
            )
        if not (target := named and self._counterpart(named)):
            return None
        return scheme + target.relative_to(self.output.mirror(base)).as_posix()

    def _write_table(self, path: Path) -> None:
        """Keep the rows whose participant, session or file is in the output, as named there."""
        header, *rows = [line.split("\t") for line in read_text(path).splitlines()] or [[]]
        keys = [key for key in ("filename", "participant_id", "session_id") if key in header]
        if not keys:
            return self._copy(path)
        column, table = header.index(keys[0]), self.output.mirror(path)
        kept: list[list[str]] = []
        for row in (row for row in rows if len(row) > column and row[column]):
            if keys[0] == "filename":
                named = _image_named(path.parent, row[column])
                if not (target := named and self._counterpart(named)):
                    continue
                row[column] = target.relative_to(table.parent).as_posix()
                if any(row[column] == earlier[column] for earlier in kept):  # its other part
                    continue
            elif not (table.parent / row[column]).is_dir():
                continue
            kept.append(row)
        if kept:
            write_text(table, "".join("\t".join(row) + "\n" for row in (header, *kept)))
            if os.path.lexists(columns := path.with_suffix(".json")):
                self._copy(columns)
        return None

    def _counterpart(self, image: Path) -> Path | None:
        """What an image of the source has become, if it is in the output."""
        run = self.source.run_of(image)
        target = self.output.image(run) if run else self.output.mirror(image)
        return target if target.exists() else None


def _image_named(folder: Path, entry: str) -> Path | None:
    """The image in `folder` that `entry` means, even if it has been zipped or unzipped since."""
    path = Path(os.path.normpath(folder / entry))
    if folder not in path.parents:
        return None
    candidates = (path, *(Path(f"{stem(path)}{extension}") for extension in IMAGES))
    return next(filter(os.path.lexists, candidates), None)


def _stamp(stat: os.stat_result) -> tuple[int, int]:
    return stat.st_size, stat.st_mtime_ns
