"""Fetch the public scans into DIFUSION_DATA, and convert them. It needs git and dcm2niix."""

import argparse
import gzip
import hashlib
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np

from benchmarks.scans import DATA, HOST, SCANS, PublicScan
from pydra_difusion.scan.tables import beside
from pydra_difusion.support.errors import DifusionError


def fetch(name: str, scan: PublicScan, data: Path, host: str) -> bool:
    """Make the folder `name`, whole or not at all. Is it the scan that the figures are of?"""
    if not scan.images and not shutil.which("dcm2niix"):
        raise DifusionError("its DICOM files need dcm2niix, which is not on the PATH. Install it.")
    data.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".fetching-", dir=data) as scratch:
        clone, converted, out = (Path(scratch, part) for part in ("clone", "converted", "out"))
        for folder in (clone, converted, out):
            folder.mkdir()
        _check_out(f"{host}/{scan.repository}", scan, clone)
        if scan.images:
            parts = sorted((clone / scan.folder).glob(scan.images))
        else:
            _gunzip(clone / scan.folder)
            _run("dcm2niix", "-g", "i", "-z", "i", "-o", converted, clone / scan.folder)
            parts = [path for path in sorted(converted.glob("*.nii.gz")) if _is_whole(path, scan)][
                :1
            ]
        if not parts:
            raise DifusionError(f"{scan.folder} holds no series of the expected kind.")
        _write_runs(parts, scan, out)
        (out / "SOURCE.txt").write_text(f"{scan.address}\n{scan.credit}\nLicence: {scan.licence}\n")
        out.rename(data / name)
    return digest(data / name) == scan.digest


def digest(folder: Path) -> str:
    """Of the values that a folder's images store, whatever their headers and compression."""
    found = hashlib.sha256()
    for path in sorted(folder.glob("*.nii.gz")):
        found.update(np.asarray(nib.load(path).dataobj.get_unscaled(), "<f4").tobytes("F"))
    return found.hexdigest()[:16]


def _run(*command: object) -> None:
    environment = os.environ | {"GIT_TERMINAL_PROMPT": "0"}
    answer = subprocess.run(
        list(map(str, command)), capture_output=True, text=True, errors="replace", env=environment
    )
    if answer.returncode:
        said = " ".join((answer.stderr or answer.stdout).split())[-300:]
        raise DifusionError(f"{command[0]} failed: {said}")


def _check_out(address: str, scan: PublicScan, clone: Path) -> None:
    """Download only the scan's own files, at its commit."""
    stem = scan.images.removesuffix(".nii.gz") if scan.images else ""
    wanted = [f"{stem}.*", "bv??s.txt"] if stem else [""]
    for words in (
        ["init"],
        ["remote", "add", "origin", address],
        ["sparse-checkout", "set", "--no-cone", *(f"/{scan.folder}/{each}" for each in wanted)],
        ["fetch", "--depth=1", "--filter=blob:none", "origin", scan.commit],
        ["-c", "core.autocrlf=false", "checkout", "FETCH_HEAD"],
    ):
        _run("git", "-C", clone, *words)


def _gunzip(folder: Path) -> None:
    """Some repositories keep each DICOM file gzipped, which dcm2niix does not read."""
    for path in list(folder.rglob("*.gz")):
        path.with_suffix("").write_bytes(gzip.decompress(path.read_bytes()))
        path.unlink()


def _is_whole(path: Path, scan: PublicScan) -> bool:
    shape = (*scan.shape[:3], scan.shape[3] * len(scan.runs))
    return nib.load(path).shape == shape and beside(path, ".bval").exists()


def _table(image: Path, kind: str, rows: int) -> np.ndarray:
    """An image's bval or bvec file in FSL's layout."""
    path = beside(image, f".{kind}")
    table = np.loadtxt(path if path.exists() else image.with_name(f"{kind}s.txt"), ndmin=2)
    return table if len(table) == rows else table.T


def _write_runs(parts: list[Path], scan: PublicScan, out: Path) -> None:
    """Join the parts, cut out the slices and split the runs. No stored value changes."""
    images = [nib.load(path) for path in parts]
    first, slices = images[0], slice(scan.first_slice, scan.first_slice + scan.shape[2])
    stored = np.concatenate([image.dataobj.get_unscaled()[:, :, slices] for image in images], 3)
    if stored.shape != (*scan.shape[:3], scan.shape[3] * len(scan.runs)):
        raise DifusionError(f"it has the shape {stored.shape}, and {scan.shape} was expected.")
    tables = {
        kind: np.hstack([_table(path, kind, rows) for path in parts])
        for kind, rows in (("bval", 1), ("bvec", 3))
    }
    for number, run in enumerate(scan.runs):
        volumes = slice(number * scan.shape[3], (number + 1) * scan.shape[3])
        image = nib.Nifti1Image(
            stored[..., volumes], first.slicer.slice_affine(np.s_[:, :, slices]), first.header
        )
        image.header.set_slope_inter(first.dataobj.slope, first.dataobj.inter)
        nib.save(image, out / f"{run}.nii.gz")
        for kind, table in tables.items():
            np.savetxt(out / f"{run}.{kind}", table[:, volumes], "%.10g")
        if (metadata := beside(parts[0], ".json")).exists():
            shutil.copy(metadata, out / f"{run}.json")


def main(words: list[str] | None = None) -> int:
    """Fetch each scan that is not there yet. One that fails stops no other."""
    parser = argparse.ArgumentParser("python -m benchmarks.fetch", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="SCAN", help=", ".join(SCANS))
    parser.add_argument("--host", default=HOST, help="a mirror of the repositories")
    given = parser.parse_args(words)
    if unknown := set(given.names) - set(SCANS):
        parser.error(f"no such scan: {', '.join(unknown)}")
    status = 0
    for name in given.names or SCANS:
        try:
            if (DATA / name).exists():
                print(f"{name} is in {DATA} already")
            elif fetch(name, SCANS[name], DATA, given.host):
                print(f"Wrote {DATA / name}")
            else:
                raise DifusionError(
                    "was written, but its values are not those on which the benchmarks were "
                    "measured, so its figures may differ."
                )
        except (DifusionError, OSError) as error:
            print(f"{name}: {error} See {SCANS[name].address}", file=sys.stderr)
            status = 1
    return status


if __name__ == "__main__":
    sys.exit(main())
