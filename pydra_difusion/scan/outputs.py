"""The outputs of one run: checked and locked before the work, and published together after it.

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

import attrs
import numpy as np

from pydra_difusion.scan.formats import ENDINGS, files_read, files_written, stem
from pydra_difusion.scan.source import ScanFiles, Source
from pydra_difusion.scan.tables import beside, find_tables, read_gradients
from pydra_difusion.support.errors import DifusionError, InputError
from pydra_difusion.support.files import (
    Inputs,
    PathLike,
    fingerprint,
    load_json,
    read_json,
    write_json,
)
from pydra_difusion.support.locks import Lease, Owner

_PUBLISHED = "published.json"  # the size and time of each file that is about to be renamed
_TABLE_SUFFIXES = ((".bval", ".bvec"), (".bvals", ".bvecs"), (None, ".b"), (None, ".grad"))


@attrs.frozen
class Outputs:
    """The files that a run has claimed. `work_dir` outlives a run that can be resumed."""

    work_dir: Path
    _targets: set[Path]
    _inputs: Inputs
    _force: bool
    _staging: dict[Path, Path] = attrs.Factory(dict)  # the hidden folder inside each output folder

    def staged(self, path: PathLike) -> Path:
        """Return where to write `path`. Other files in that folder are published too."""
        folder = _real_path(path).parent
        if folder not in self._staging:
            self._staging[folder] = folder / f"{self.work_dir.name}.staged"
            shutil.rmtree(self._staging[folder], ignore_errors=True)
        return self._staging[folder] / Path(path).name

    def record(self, sidecar: Path, paths: Iterable[Path]) -> None:
        """List in the staged `sidecar` the files that go with it, of which the result is first."""
        folder = _real_path(sidecar).parent
        names = [os.path.relpath(_real_path(path), folder) for path in paths if path != sidecar]
        write_json(self.staged(sidecar), load_json(self.staged(sidecar)) | {"outputs": names})

    def _require_replaceable(self, path: Path) -> None:
        self._inputs.protect(path)
        target = _real_path(path)
        if target.exists() and not target.is_file():
            raise InputError(path, "is a folder or a device", "Give a file name")
        if os.path.lexists(target) and not (self._force or self._is_left_over(target)):
            raise InputError(path, "exists already", "Add --force to replace it")

    def _is_left_over(self, path: Path) -> bool:
        """Whether an interrupted try of this run wrote it, or it is a superseded sidecar."""
        with suppress(OSError, ValueError, KeyError):
            if load_json(self.work_dir / _PUBLISHED)[str(path)] == _stamp(path):
                return True
        return self._supersedes(path)

    def _supersedes(self, sidecar: Path) -> bool:
        """Whether it is our sidecar of a result that this run writes, and of no other image."""
        if (recorded := recorded_outputs(sidecar)) is None:
            return False
        own_name = sidecar.with_suffix("")
        result_name = stem(recorded[0]) if recorded else own_name
        described = {*_images_named(own_name), *_images_named(result_name)}
        return result_name in map(stem, self._targets) and described <= self._targets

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
        write_json(
            self.work_dir / _PUBLISHED,
            {str(target): _stamp(file) for target, file in moves.items()},
        )
        if first in moves:
            moves[first] = moves.pop(first)  # the result appears last
        _replace_all(moves, map(_real_path, stale))


def _replace_all(moves: Mapping[Path, Path], stale: Iterable[Path]) -> None:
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
    """Back a file up. With hard links it also keeps its name until it is replaced."""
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

    What the block has staged is then published, the first of `paths` last, and the `stale` files
    are removed. An image whose header and voxels lie apart counts as both of its files. Each folder
    must have `size` bytes free. The work folder lies in `work_in`, or else beside the first output.
    """
    files = [file for path in paths if path for file in files_written(path)]
    first = _real_path(files[0])
    work_in = work_in or first.parent
    name = f".difusion-work-{fingerprint(os.path.relpath(first, work_in))[:12]}"
    input_files = Inputs(file for path in inputs if path for file in files_read(path))
    targets = _distinct_targets(files)
    outputs = Outputs(work_in / name, set(targets), input_files, force)
    for target, path in targets.items():
        require_folder(target.parent, path, size)
        try:
            outputs._require_replaceable(path)
        except OSError as error:
            cause = f"cannot be written ({error.strerror})"
            raise InputError(path, cause, "Choose another name") from None
    sidecars = {beside(target, ".json") for target in targets} - targets.keys()
    stale = [*stale, *filter(outputs._supersedes, sidecars)]
    for path in stale:
        input_files.protect(path)
        if not (force or outputs._is_left_over(_real_path(path))):
            cause = f"would lie beside {files[0].name}, which it does not describe"
            raise InputError(path, cause, "Move it, or add --force to remove it")
    with ExitStack() as stack:
        locks = {_lock_name(target): path for target, path in targets.items()}
        for target, path in sorted(locks.items()):
            stack.enter_context(_lock(target, path))
        for path in files:
            outputs._require_replaceable(path)  # whoever held its lock may have written it
        try:
            with input_files.protected():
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
    return any(work_dir.glob("checkpoints/*/*")) or any(work_dir.rglob("*model.safetensors"))


def recorded_outputs(sidecar: Path) -> list[Path] | None:
    """Return the outputs that a sidecar lists, the result first; None if it is not ours."""
    with suppress(InputError, TypeError):
        fields = read_json(sidecar) if sidecar.suffix == ".json" else {}
        if {"format_version", "self_check"} <= fields.keys():
            return [_real_path(sidecar.parent / name) for name in fields.get("outputs", ())]
    return None


def scan_inputs(files: ScanFiles) -> list[PathLike | None]:
    """Return a scan's files, with the gradient files and the sidecars that lie beside them."""
    sidecars = [beside(image, ".json") for image in (files.dwi, files.phase) if image]
    return [*files, *sidecars, *find_tables(files.dwi), *find_tables(*files[:3])]


def stale_tables(image: Path, files: ScanFiles, source: Source, b0_threshold: float) -> list[Path]:
    """Return the gradient files beside the output `image` that differ from those of `source`."""
    stale: list[Path] = []
    for suffixes in _TABLE_SUFFIXES:
        named = (suffix and beside(_real_path(image), suffix) for suffix in suffixes)
        bval, bvec = (file if file and os.path.lexists(file) else None for file in named)
        if (bval or bvec) and not _describes(source, bval or files.bval, bvec, b0_threshold):
            stale += filter(None, (bval, bvec))
    others = set(_images_named(stem(_real_path(image)))) - set(files_written(_real_path(image)))
    if stale and others:
        cause = f"would share {stale[0].name} with {min(others).name}, which has other gradients"
        raise InputError(image, cause, "Choose another name")
    return stale


def require_image_name(path: Path | None) -> None:
    """Refuse a name that is not that of an image."""
    if path is not None and stem(path) == path:
        raise InputError(path, "does not name a format", f"End it in one of {' '.join(ENDINGS)}")


def require_folder(folder: Path, source: object | None = None, size: float = 0) -> None:
    """Refuse a folder that cannot be made or written to, or has less than `size` bytes free."""
    try:
        existing = next(
            p for p in (folder.absolute(), *folder.absolute().parents) if os.path.lexists(p)
        )
        tempfile.TemporaryFile(dir=existing).close()
        free = shutil.disk_usage(existing).free
    except OSError as error:
        raise InputError(
            source or folder, f"cannot be written ({error.strerror})", "Choose another place"
        ) from None
    if free < size:
        cause = f"needs about {size / 1e6:.0f} MB of disk and {free / 1e6:.0f} MB is free"
        raise InputError(source or folder, cause, "Free some space, or choose another place")


def _distinct_targets(files: Sequence[Path]) -> dict[Path, Path]:
    """Map each real path to its name as given. Refuse duplicates, and a file inside another."""
    targets: dict[Path, Path] = {}
    folders = {folder for path in files for folder in _real_path(path).parents}
    for path in files:
        if (target := _real_path(path)) in targets or target in folders:
            raise InputError(path, "is named for two outputs", "Give each its own name")
        targets[target] = path
    return targets


def _lock_name(target: Path) -> Path:
    """All draws of a result share one lock, since each lock keeps a file open."""
    return target.with_name(re.sub(r"_draw-\d+\..*", "_draws", target.name))


@contextmanager
def _lock(target: Path, path: Path) -> Iterator[None]:
    """Lock an output. A holder on another host is waited for, since it may be dead."""
    target.parent.mkdir(parents=True, exist_ok=True)
    lease = Lease.on(target)
    with lease.if_free() as free:
        if free:
            yield
            return
    if (owner := lease.owner()) and owner.host == Owner.this_process().host:
        raise InputError(path, f"is being written by {owner}", "Wait, or choose another name")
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


def _real_path(path: PathLike) -> Path:
    """Resolve the folder of `path`, but not its name: a link is replaced, not followed."""
    return Path(os.path.realpath(Path(path).parent), Path(path).name)


def _images_named(name: Path) -> list[Path]:
    return [image for end in ENDINGS if os.path.exists(image := Path(f"{name}{end}"))]


def _stamp(path: Path) -> list[int]:
    found = path.stat()
    return [found.st_size, found.st_mtime_ns]
