"""The outputs of one run: checked and locked before the work, and put in place together after it.

They are written to a hidden folder and then renamed. What is about to be renamed is recorded first,
so that a run which is killed between two of them knows its own files when it is started again.

A result's sidecar lists what its run wrote, so that a later run knows what it supersedes.
"""

import os
import re
import shutil
import tempfile
import uuid
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import numpy as np

from pydra_difusion.scan.formats import ENDINGS, files_read, files_written, stem
from pydra_difusion.scan.source import ScanFiles, Source
from pydra_difusion.scan.tables import beside, find_tables, read_gradients
from pydra_difusion.support.errors import DifusionError, InputError, refusal
from pydra_difusion.support.files import (
    Inputs,
    PathLike,
    fingerprint,
    load_json,
    read_json,
    write_json,
)
from pydra_difusion.support.locks import Lease, Owner

_TABLE_SUFFIXES = ((".bval", ".bvec"), (".bvals", ".bvecs"), (None, ".b"), (None, ".grad"))


class Outputs:
    """The files that a run has claimed. `work_dir` outlives a run that can be resumed."""

    def __init__(self, work_dir: Path, places: set[Path], inputs: Inputs, force: bool) -> None:
        self.work_dir, self._inputs, self._force = work_dir, inputs, force
        self._places = places
        self._record = work_dir / "published.json"
        self._staging: dict[Path, Path] = {}

    def staged(self, path: PathLike) -> Path:
        """Where to write `path`. Whatever else is written there goes beside it, too."""
        folder = _location(path).parent
        if folder not in self._staging:
            self._staging[folder] = folder / f"{self.work_dir.name}.staged"
            shutil.rmtree(self._staging[folder], ignore_errors=True)
        return self._staging[folder] / Path(path).name

    def record(self, sidecar: Path, paths: Iterable[Path]) -> None:
        """List in the staged `sidecar` the files that go with it, of which the result is first."""
        folder = _location(sidecar).parent
        names = [os.path.relpath(_location(path), folder) for path in paths if path != sidecar]
        write_json(self.staged(sidecar), load_json(self.staged(sidecar)) | {"outputs": names})

    def _require_replaceable(self, path: Path) -> None:
        self._inputs.protect(path)
        place = _location(path)
        if place.exists() and not place.is_file():
            raise refusal(path, "is a folder or a device", "Give a file name")
        if os.path.lexists(place) and not (self._force or self._is_left_over(place)):
            raise refusal(path, "exists already", "Add --force to replace it")

    def _is_left_over(self, path: Path) -> bool:
        """Whether it is this run's from an earlier try, or the record of a result that goes."""
        with suppress(OSError, ValueError, KeyError):
            if load_json(self._record)[str(path)] == _stamp(path):
                return True
        return self._supersedes(path)

    def _supersedes(self, sidecar: Path) -> bool:
        """Whether it is our sidecar of a result that this run writes, and of no other image."""
        if (recorded := recorded_outputs(sidecar)) is None:
            return False
        own_name = sidecar.with_suffix("")
        result_name = stem(recorded[0]) if recorded else own_name
        described = {*_images_named(own_name), *_images_named(result_name)}
        return result_name in map(stem, self._places) and described <= self._places

    def _publish(self, first: Path, stale: Sequence[Path]) -> None:
        moves = {
            folder / file.relative_to(staging): file
            for folder, staging in self._staging.items()
            for file in sorted(staging.rglob("*"))
            if file.is_file()
        }
        try:
            for target in moves:
                self._require_replaceable(target)
        except InputError as error:  # it came during the run, whose work is worth keeping
            raise DifusionError(str(error)) from None
        write_json(self._record, {str(target): _stamp(file) for target, file in moves.items()})
        result_last = {target: moves[target] for target in sorted(moves, key=first.__eq__)}
        _replace_all(result_last, [path for path in map(_location, stale) if path not in moves])


def _replace_all(moves: Mapping[Path, Path], stale: Sequence[Path]) -> None:
    """Move each file to its target, and remove the `stale`. If one step fails, all are undone."""
    backups = {
        path: path.with_name(f".difusion-{uuid.uuid4().hex[:12]}.replaced")
        for path in (*moves, *stale)
        if os.path.lexists(path)
    }
    try:
        for target, file in moves.items():
            if target in backups:
                _back_up(target, backups[target])
            target.parent.mkdir(exist_ok=True)
            shutil.move(file, target)
        for path in backups.keys() - moves.keys():
            path.replace(backups[path])
    except BaseException:
        for target in moves.keys() - backups.keys():
            target.unlink(missing_ok=True)
        for path, backup in backups.items():
            if os.path.lexists(backup):
                backup.replace(path)
                backup.unlink(missing_ok=True)  # renaming a file onto its own link leaves both
        raise
    for backup in backups.values():
        backup.unlink(missing_ok=True)


def _back_up(path: Path, backup: Path) -> None:
    """Where the disk has hard links, the file also keeps its name until it is replaced."""
    try:
        os.link(path, backup, follow_symlinks=False)
    except OSError:
        path.replace(backup)


@contextmanager
def claim_outputs(
    paths: Sequence[PathLike | None],
    inputs: Iterable[PathLike | None],
    force: bool,
    *,
    stale: Sequence[Path] = (),
    size: float = 0,
    work_in: Path | None = None,
) -> Iterator[Outputs]:
    """Refuse `paths` that are inputs, each other, in use, unwritable or (unless `force`) there.

    What the block has staged is then put in place, the first of `paths` last, and the `stale` files
    are removed. An image whose header and voxels lie apart counts as both of its files. Each folder
    must have `size` bytes free. The work folder lies in `work_in`, or else beside the first output.
    """
    files = [file for path in paths if path for file in files_written(path)]
    first = _location(files[0])
    work_in = work_in or first.parent
    name = f".difusion-work-{fingerprint(os.path.relpath(first, work_in))[:12]}"
    read = Inputs(file for path in inputs if path for file in files_read(path))
    places = _distinct_places(files)
    outputs = Outputs(work_in / name, set(places), read, force)
    for place, path in places.items():
        require_folder(place.parent, path, size)
        try:
            outputs._require_replaceable(path)
        except OSError as error:
            cause = f"cannot be written ({error.strerror})"
            raise refusal(path, cause, "Choose another name") from None
    sidecars = {beside(place, ".json") for place in places} - places.keys()
    stale = [*stale, *filter(outputs._supersedes, sidecars)]
    for path in stale:
        read.protect(path)
        if not (force or outputs._is_left_over(_location(path))):
            cause = f"would lie beside {files[0].name}, which it does not describe"
            raise refusal(path, cause, "Move it, or add --force to remove it")
    with ExitStack() as stack:
        locks = {_lock_name(place): path for place, path in places.items()}
        for place, path in sorted(locks.items()):
            stack.enter_context(_lock(place, path))
        for path in files:
            outputs._require_replaceable(path)  # whoever held its lock may have written it
        try:
            with read.protected():
                yield outputs
                outputs._publish(first, stale)
        except InputError:
            if not holds_training(outputs.work_dir):
                shutil.rmtree(outputs.work_dir, ignore_errors=True)
            raise
        finally:
            for staging in outputs._staging.values():
                shutil.rmtree(staging, ignore_errors=True)
        shutil.rmtree(outputs.work_dir, ignore_errors=True)


def holds_training(work_dir: Path) -> bool:
    """Whether a work folder has a checkpoint or a model, from which a later run can go on."""
    return any(work_dir.glob("checkpoints/*/*")) or any(work_dir.rglob("model.safetensors"))


def recorded_outputs(sidecar: Path) -> list[Path] | None:
    """What a sidecar lists as written by its run, the result first; None if it is not ours."""
    with suppress(InputError, TypeError):
        fields = read_json(sidecar) if sidecar.suffix == ".json" else {}
        if {"format_version", "self_check"} <= fields.keys():
            return [_location(sidecar.parent / name) for name in fields.get("outputs", ())]
    return None


def scan_inputs(files: ScanFiles) -> list[PathLike | None]:
    """A scan's files, with the gradient files and the sidecars that lie beside them."""
    sidecars = [beside(image, ".json") for image in (files.dwi, files.phase) if image]
    return [*files, *sidecars, *find_tables(files.dwi), *find_tables(*files[:3])]


def stale_tables(image: Path, files: ScanFiles, source: Source, b0_threshold: float) -> list[Path]:
    """The gradient files of the name of `image`, a result of `source`, that hold another table."""
    stale: list[Path] = []
    for suffixes in _TABLE_SUFFIXES:
        named = (suffix and beside(_location(image), suffix) for suffix in suffixes)
        bval, bvec = (file if file and os.path.lexists(file) else None for file in named)
        if (bval or bvec) and not _describes(source, bval or files.bval, bvec, b0_threshold):
            stale += filter(None, (bval, bvec))
    others = set(_images_named(stem(_location(image)))) - set(files_written(_location(image)))
    if stale and others:
        cause = f"would share {stale[0].name} with {min(others).name}, which has other gradients"
        raise refusal(image, cause, "Choose another name")
    return stale


def require_image_name(path: Path | None) -> None:
    """Refuse a name that is not that of an image."""
    if path is not None and stem(path) == path:
        raise refusal(path, "does not name a format", f"End it in one of {' '.join(ENDINGS)}")


def require_folder(folder: Path, source: object | None = None, size: float = 0) -> None:
    """Refuse a folder that cannot be made or written to, or has less than `size` bytes free."""
    try:
        existing = next(
            p for p in (folder.absolute(), *folder.absolute().parents) if os.path.lexists(p)
        )
        tempfile.TemporaryFile(dir=existing).close()
        free = shutil.disk_usage(existing).free
    except OSError as error:
        raise refusal(
            source or folder, f"cannot be written ({error.strerror})", "Choose another place"
        ) from None
    if free < size:
        cause = f"needs about {size / 1e6:.0f} MB of disk and {free / 1e6:.0f} MB is free"
        raise refusal(source or folder, cause, "Free some space, or choose another place")


def _distinct_places(files: Sequence[Path]) -> dict[Path, Path]:
    """Each file under its `_location`, unless one is another, or the folder of another."""
    places: dict[Path, Path] = {}
    folders = {folder for path in files for folder in _location(path).parents}
    for path in files:
        if (place := _location(path)) in places or place in folders:
            raise refusal(path, "is named for two outputs", "Give each its own name")
        places[place] = path
    return places


def _lock_name(place: Path) -> Path:
    """All draws of a result share one lock, since each lock keeps a file open."""
    return place.with_name(re.sub(r"_draw-\d+\..*", "_draws", place.name))


@contextmanager
def _lock(place: Path, path: Path) -> Iterator[None]:
    """A holder on another host may be dead, which only waiting can show."""
    place.parent.mkdir(parents=True, exist_ok=True)
    lease = Lease.on(place)
    with lease.if_free() as free:
        if free:
            yield
            return
    if (owner := lease.owner()) and owner.host == Owner.this_process().host:
        raise refusal(path, f"is being written by {owner}", "Wait, or choose another name")
    with lease.held():
        yield


def _describes(
    source: Source, bval: PathLike | None, bvec: Path | None, b0_threshold: float
) -> bool:
    """Whether the files, of which one may be missing, agree with the scan's own table."""
    own = source.gradients
    with suppress(InputError):
        if own and (table := read_gradients(source.image, bval, bvec, b0_threshold)):
            same_bvals = np.allclose(table.bvals, own.bvals, rtol=1e-3, atol=1)
            if bvec is None or table.bvecs is None or own.bvecs is None:
                return same_bvals
            return same_bvals and np.allclose(table.bvecs, own.bvecs, atol=1e-3)
    return False


def _location(path: PathLike) -> Path:
    """`path` with its folder resolved. A link of that name is replaced, and not followed."""
    return Path(os.path.realpath(Path(path).parent), Path(path).name)


def _images_named(name: Path) -> list[Path]:
    return [image for end in ENDINGS if os.path.exists(image := Path(f"{name}{end}"))]


def _stamp(path: Path) -> list[int]:
    found = path.stat()
    return [found.st_size, found.st_mtime_ns]
