"""Gradient tables as text files: finding, parsing and writing them."""

import os
import re
from pathlib import Path
from typing import NamedTuple

import attrs
import numpy as np

from pydra_difusion.scan.formats import Image, files_read, stem
from pydra_difusion.scan.gradients import Gradients, fsl_to_world, make_gradients
from pydra_difusion.support.errors import InputError, refusal
from pydra_difusion.support.files import PathLike, read_text, write_text

_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|nan|inf)", re.IGNORECASE | re.ASCII)
_THOUSANDS = re.compile(r"(?<![\d,.])[1-9]\d?[,.]\d{3}(?![\d,.eE])")
_REORIENTED = (
    "The bvec file was read along the axes of the header's transform, as by MRtrix 3.0.5 and "
    "later. Earlier versions, and -export_grad_fsl, follow the strides, which differ here; "
    "check the directions, or keep the table in the header."
)


class _Given(NamedTuple):
    """A table before it is checked, and the names of the image, the b-values and the vectors."""

    bvals: np.ndarray
    bvecs: np.ndarray | None
    names: tuple[object, object, object]
    to_stored: np.ndarray = np.eye(3)  # what takes the vectors to FSL's frame for the stored axes

    @property
    def is_reoriented(self) -> bool:
        """Whether `to_stored` changes any fibre's direction. Reversing them all does not."""
        return self.bvecs is not None and abs(self.to_stored.trace()) < 3


def beside(image: PathLike, suffix: str) -> Path:
    """The file that shares an image's stem."""
    return Path(f"{stem(image)}{suffix}")


def find_tables(
    image: PathLike, bval: PathLike | None = None, bvec: PathLike | None = None
) -> tuple[Path | None, Path | None]:
    """The bval and bvec files: those given, else those that lie beside the image.

    MRtrix's four columns come back in the place of the bvec, with no bval.
    """
    folder = Path(image).parent

    def first(*candidates: Path) -> Path | None:
        return next((path for path in candidates if os.path.lexists(path)), None)

    def named(*suffixes: str) -> Path | None:
        return first(*(beside(image, case) for s in suffixes for case in (s, s.upper())))

    found = named(".bval", ".bvals"), named(".bvec", ".bvecs")
    if not any(found):
        found = None, named(".b", ".grad")
    if not any(found):
        found = first(folder / "bvals", folder / "bval"), first(folder / "bvecs", folder / "bvec")
    if not any(found):
        found = None, first(folder / "grad.b")
    return Path(bval) if bval else found[0], Path(bvec) if bvec else found[1]


def side_files(image: PathLike) -> list[Path]:
    """All that is read with an image unless it is named: its voxels, gradients and sidecar."""
    found = (*find_tables(image), beside(image, ".json"))
    return [*files_read(image)[1:], *(path for path in found if path and path.is_file())]


def read_gradients(
    scan: Image, bval: PathLike | None, bvec: PathLike | None, b0_threshold: float
) -> Gradients | None:
    """The table given, else the one in the image's header, else the one beside it, if any."""
    if (given := _given_table(scan, bval, bvec)) is None:
        return None
    table = make_gradients(given.bvals, given.bvecs, scan.shape[3], b0_threshold, given.names)
    if table.bvecs is None or not given.is_reoriented:
        return table
    return attrs.evolve(
        table, bvecs=table.bvecs @ given.to_stored, notes=(*table.notes, _REORIENTED)
    )


def fits_a_copy(scan: Image, bval: PathLike | None, bvec: PathLike | None) -> bool:
    """Whether the table is in files that mean the same for a NIfTI copy of `scan`."""
    given = _given_table(scan, bval, bvec)
    in_header = not (bval or bvec) and scan.scanner_table is not None
    return not in_header and not (given and given.is_reoriented)


def vectors_as_given(scan: Image, bval: PathLike | None, bvec: PathLike | None) -> np.ndarray:
    """The (volume, 3) vectors of a table that has passed `read_gradients` and has some.

    They keep their lengths, and a b0 keeps its direction, for whatever reads them next.
    """
    given = _given_table(scan, bval, bvec)
    assert given is not None
    assert given.bvecs is not None
    rows = given.bvecs.T if len(given.bvecs) == 3 else given.bvecs
    vectors = np.nan_to_num(rows, posinf=0, neginf=0)
    return vectors @ given.to_stored if given.is_reoriented else vectors


def _given_table(scan: Image, bval: PathLike | None, bvec: PathLike | None) -> _Given | None:
    image, volumes, affine, given_bval = scan.path, scan.shape[3], scan.affine, bval
    if not (bval or bvec) and (embedded := scan.embedded_gradients):
        return _Given(*embedded, (image, f"the header of {image}", f"the header of {image}"))
    bval, bvec = find_tables(image, bval, bvec)
    bvals = parse_table(bval, volumes, b_values=True) if bval else None
    bvecs = parse_table(bvec, volumes) if bvec else None
    for table, name in ((bvecs, bvec), (bvals, bval)):
        if table is not None and table.shape == (volumes, 4):
            if not abs(np.linalg.det(affine)) > 0:
                raise refusal(image, "has no orientation for MRtrix's table", "Give bval and bvec")
            if bvals is None or table is bvals or not given_bval:
                bvals, bval = table[:, 3], name
            with np.errstate(all="ignore"):
                bvecs, bvec = table[:, :3] @ fsl_to_world(affine), name
            return _Given(bvals, bvecs.T, (image, bval, bvec))
    if bvals is None:
        if bvecs is None:
            return None
        if bvecs.ndim == 2 and bvecs.shape[1] == 4 and len(bvecs) != 3:
            cause = f"has {len(bvecs)} rows and {image} has {volumes} volumes"
            raise refusal(bvec, cause, "Give the table that belongs to this image")
        raise refusal(bvec, "has no b-values to go with it", "Give them with --bval")
    return _Given(bvals, bvecs, (image, bval, bvec), scan.bvec_to_stored)


def parse_table(path: PathLike, volumes: int, b_values: bool = False) -> np.ndarray:
    """The numbers of a text file, row by row.

    A comma may part numbers or mark decimals; the reading that fits `volumes` is taken.
    """
    text = read_text(path).replace("\u2212", "-").replace('"', " ")
    lines = [(n, line.partition("#")[0].strip()) for n, line in enumerate(text.split("\n"), 1)]
    lines = [(n, line) for n, line in lines if line.strip(",; \t") and not line.startswith("sep=")]
    if not lines:
        raise refusal(path, "holds no numbers", "Give the table that belongs to this image")
    body = "\n".join(line for _, line in lines)
    ways = [True] if ";" in body else [False, True] if re.search(r"\d,\d", body) else [False]
    tables, errors = [], []
    for decimal_comma in ways:
        try:
            tables.append((_rows(path, lines, decimal_comma, b_values), decimal_comma))
        except InputError as error:
            errors.append(error)
    if not tables:
        raise errors[0]
    sizes = (volumes, 4 * volumes) if b_values else (3 * volumes, 4 * volumes)
    table, decimal_comma = next(
        (t for size in sizes for t in tables if t[0].size == size), tables[0]
    )
    if b_values and table.size == volumes and ((table > 50) & (table < 1000)).any():
        for match in _THOUSANDS.findall(body if decimal_comma else body.replace(",", " ")):
            if table.max() < 1000 and not re.search(r"\d{3}[.,]\d", body):
                cause = f"{match!r} could be a decimal or thousands"
                raise refusal(path, cause, "Write b-values with no thousands separator")
    return table


def write_gradients(image: PathLike, gradients: Gradients) -> list[Path]:
    """Write FSL's bval and bvec beside an image."""
    written = []
    for suffix, rows in ((".bval", gradients.bvals[:, None]), (".bvec", gradients.bvecs)):
        if rows is not None:
            lines = (" ".join(f"{value + 0.0:.10g}" for value in row) + "\n" for row in rows.T)
            written.append(write_text(beside(image, suffix), "".join(lines)))
    return written


def _rows(
    path: PathLike, lines: list[tuple[int, str]], decimal_comma: bool, flat: bool
) -> np.ndarray:
    rows = []
    for number, line in lines:
        line = line.replace(",", ".") if decimal_comma else line
        words = re.split(r"\s*[,;]\s*|\s+", line.strip(",; \t").strip())
        for word in words:
            if not _NUMBER.fullmatch(word):
                cause = f"line {number} has {word[:30]!r} where a number should be"
                raise refusal(path, cause, "Keep numbers only, and start other lines with #")
        rows.append([float(word) for word in words])
    if len({len(row) for row in rows}) == 1:
        return np.array(rows)
    if flat:  # a row that an editor wrapped
        return np.concatenate(rows)
    counts = sorted({len(row) for row in rows})
    raise refusal(path, f"has rows of unequal length {counts[:5]}", "Give three equal rows")
