"""Find, parse and write gradient tables."""

import os
import re
from itertools import filterfalse
from pathlib import Path
from typing import NamedTuple

import attrs
import numpy as np

from pydra_difusion.scan.formats import Image, files_read, stem
from pydra_difusion.scan.formats.image import spans_space
from pydra_difusion.scan.gradients import Gradients, as_rows, fsl_to_world, make_gradients
from pydra_difusion.support.errors import InputError
from pydra_difusion.support.files import PathLike, atomic_write, read_text

_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|nan|inf)", re.IGNORECASE | re.ASCII)
_THOUSANDS = re.compile(r"(?<![\d.])[1-9]\d?\.\d{3}(?![\d.eE])")
#: The names of bval and bvec files, in the order of the search. A dot follows the image's stem.
_TABLE_NAMES = (
    ((".bval", ".BVAL", ".bvals", ".BVALS"), (".bvec", ".BVEC", ".bvecs", ".BVECS")),
    ((), (".b", ".B", ".grad", ".GRAD")),
    (("bvals", "bval"), ("bvecs", "bvec")),
    ((), ("grad.b",)),
)
_REORIENTED = (
    "The bvec file was read along the axes of the header's transform, as MRtrix 3.0.5 and later "
    "do. Earlier versions and -export_grad_fsl follow the strides, which differ in this image. "
    "Check the directions before you use the result, or keep the table in the header."
)


class RawTable(NamedTuple):
    """A gradient table as it was read, before any check."""

    bvals: np.ndarray
    bvecs: np.ndarray | None
    names: tuple[object, object, object]  # of the image, the b-values and the vectors
    in_header: bool = False
    to_stored: np.ndarray = np.eye(3)  # takes the vectors to FSL's frame for the stored axes

    @property
    def is_reoriented(self) -> bool:
        """Whether `to_stored` changes any fibre's direction. Reversing all axes does not."""
        return self.bvecs is not None and abs(self.to_stored.trace()) < 3

    @property
    def vectors(self) -> np.ndarray:
        """The (volume, 3) vectors for an output. They keep their lengths, even those of b0s."""
        assert self.bvecs is not None
        vectors = np.nan_to_num(as_rows(self.bvecs), posinf=0, neginf=0)
        return vectors @ self.to_stored if self.is_reoriented else vectors


def beside(image: PathLike, suffix: str) -> Path:
    """Return the path with an image's stem and this `suffix`."""
    return Path(f"{stem(image)}{suffix}")


def find_tables(
    image: PathLike, bval: PathLike | None = None, bvec: PathLike | None = None
) -> tuple[Path | None, Path | None]:
    """Return the bval and bvec files: those given, else those beside the image.

    MRtrix's four-column table comes back as the bvec, with no bval.
    """
    for patterns in _TABLE_NAMES:
        found = [_first_existing(image, names) for names in patterns]
        if any(found):
            break
    return Path(bval) if bval else found[0], Path(bvec) if bvec else found[1]


def side_files(image: PathLike) -> list[Path]:
    """Return the files that are read along with an image: its voxels, gradients and sidecar."""
    found = (*find_tables(image), beside(image, ".json"))
    return [*files_read(image)[1:], *(path for path in found if path and path.is_file())]


def read_gradients(
    scan: Image, bval: PathLike | None, bvec: PathLike | None, b0_threshold: float
) -> Gradients | None:
    """Read and check the table that `read_table` finds."""
    if (raw := read_table(scan, bval, bvec)) is None:
        return None
    table = make_gradients(raw.bvals, raw.bvecs, scan.shape[3], b0_threshold, raw.names)
    if not raw.is_reoriented:
        return table
    return attrs.evolve(table, bvecs=table.bvecs @ raw.to_stored, notes=(*table.notes, _REORIENTED))


@np.errstate(all="ignore")
def read_table(scan: Image, bval: PathLike | None, bvec: PathLike | None) -> RawTable | None:
    """Read the table given, else the one in the image's header, else the one beside it, if any."""
    image = scan.path
    volumes = scan.shape[3]
    if not (bval or bvec) and (table := scan.scanner_table) is not None:
        name = f"the header of {image}"
        return RawTable(table[:, 3], _fsl_vectors(scan, table), (image, name, name), in_header=True)
    bval_file, bvec_file = find_tables(image, bval, bvec)
    bvals = parse_table(bval_file, volumes, b_values=True) if bval_file else None
    bvecs = parse_table(bvec_file, volumes) if bvec_file else None
    for table, file in ((bvecs, bvec_file), (bvals, bval_file)):
        if table is not None and table.shape == (volumes, 4):  # MRtrix's x, y, z and b
            if bvals is None or table is bvals or not bval:
                bvals = table[:, 3]
                bval_file = file
            return RawTable(bvals, _fsl_vectors(scan, table), (image, bval_file, file))
    if bvals is not None:
        return RawTable(bvals, bvecs, (image, bval_file, bvec_file), to_stored=scan.bvec_to_stored)
    if bvecs is None:
        return None
    if bvecs.shape[1] == 4 and len(bvecs) != 3:
        cause = f"has {len(bvecs)} rows and {image} has {volumes} volumes"
        raise InputError(bvec_file, cause, "Give the table that belongs to this image")
    raise InputError(bvec_file, "has no b-values to go with it", "Give them with --bval")


def parse_table(path: PathLike, volumes: int, b_values: bool = False) -> np.ndarray:
    """Return the numbers of a text file, row by row.

    Commas mark decimals if semicolons separate the numbers, or if spaces alone give the right count
    for `volumes`. Otherwise they are separators.
    """
    text = re.sub(r"(?m)#.*|^sep=.*", "", read_text(path)).replace("\u2212", "-").replace('"', " ")
    counts = (volumes if b_values else 3 * volumes, 4 * volumes)
    if ";" in text or (len(text.split()) in counts and not re.search(r",\S*,", text)):
        text = re.sub(r"(?<=\d),(?=\d)", ".", text)
    rows = []
    for number, line in enumerate(text.split("\n"), 1):
        if line := line.strip().strip(",; \t"):
            words = re.split(r"\s*[,;]\s*|\s+", line)
            for word in filterfalse(_NUMBER.fullmatch, words):
                cause = f"line {number} has {word[:30]!r} where a number should be"
                raise InputError(path, cause, "Keep numbers only, and start other lines with #")
            rows.append(np.array(words, float))
    lengths = sorted(set(map(len, rows)))
    if not rows:
        raise InputError(path, "holds no numbers", "Give the table that belongs to this image")
    if len(lengths) > 1 and not b_values:  # an editor may have wrapped the one row of b-values
        raise InputError(path, f"has rows of unequal length {lengths[:5]}", "Give three equal rows")
    table = np.array(rows) if len(lengths) == 1 else np.concatenate(rows)
    # In "500 1.000" the mark may be of thousands, unless a value like 995.5 shows that it is not.
    is_suspect = b_values and 50 < table.max() < 1000 and not re.search(r"\d{3}\.\d", text)
    if is_suspect and table.size == volumes and (match := _THOUSANDS.search(text)):
        cause = f"{match[0]!r} could be a decimal or thousands"
        raise InputError(path, cause, "Write b-values with no thousands separator")
    return table


def write_gradients(image: PathLike, gradients: Gradients) -> list[Path]:
    """Write FSL's bval and bvec beside an image."""
    written = []
    for suffix, rows in ((".bval", gradients.bvals[:, None]), (".bvec", gradients.bvecs)):
        if rows is not None:
            with atomic_write(path := beside(image, suffix)) as partial:
                np.savetxt(partial, rows.T + 0.0, "%.10g")  # adding 0 turns -0 into 0
            written.append(path.absolute())
    return written


def _first_existing(image: PathLike, names: tuple[str, ...]) -> Path | None:
    paths = (beside(image, name) if name[0] == "." else Path(image).parent / name for name in names)
    return next(filter(os.path.lexists, paths), None)


def _fsl_vectors(scan: Image, table: np.ndarray) -> np.ndarray:
    """Return the (3, volume) vectors in FSL's frame of a table in scanner axes."""
    if not spans_space(scan.affine):
        raise InputError(scan.path, "has no orientation for MRtrix's table", "Give bval and bvec")
    return (table[:, :3] @ fsl_to_world(scan.affine)).T
