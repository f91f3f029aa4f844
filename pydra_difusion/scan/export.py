"""One output image, and where its gradient table goes."""

import os
import re
from pathlib import Path
from typing import Self

import attrs
import numpy as np

from pydra_difusion.scan.formats import (
    ENDINGS,
    Image,
    copy_image,
    holds_table,
    stem,
    write_image,
)
from pydra_difusion.scan.formats.image import spans_space
from pydra_difusion.scan.gradients import Gradients, fsl_to_world
from pydra_difusion.scan.source import ScanFiles, Source
from pydra_difusion.scan.tables import beside, read_table, write_gradients
from pydra_difusion.support.files import Json, PathLike


@attrs.frozen(eq=False)
class Export:
    """An image to write. It is planned before the run, so that its names can be checked."""

    target: Path
    scan: Image
    in_header: np.ndarray | None = None
    in_files: Gradients | None = None
    fields: Json = attrs.field(factory=dict)

    @classmethod
    def plan(cls, target: PathLike, files: ScanFiles, source: Source, always: bool = False) -> Self:
        """Put the gradient table into the output's header, if that can state it.

        Otherwise write bval and bvec files, unless the input's own files fit the output and its
        format never holds a table. With `always`, write them even then.
        """
        scan = source.image
        gradients = source.gradients
        export = cls(Path(target), scan, fields=source.fields)
        if gradients is None or gradients.bvecs is None or not spans_space(scan.affine):
            return attrs.evolve(export, in_files=gradients if always else None)
        given = read_table(scan, files.bval, files.bvec)
        assert given
        table = np.c_[given.vectors @ fsl_to_world(scan.affine).T, gradients.bvals]
        needed = always or holds_table(target) or given.in_header or given.is_reoriented
        if needed and not holds_table(target, table):
            unnormalised = attrs.evolve(gradients, bvecs=given.vectors)
            return attrs.evolve(export, in_header=table, in_files=unnormalised)
        return attrs.evolve(export, in_header=scan.scanner_table if given.in_header else table)

    @property
    def tables(self) -> list[Path]:
        """The bval and bvec files that will be written."""
        if not self.in_files:
            return []
        endings = (".bval",) if self.in_files.bvecs is None else (".bval", ".bvec")
        return [beside(self.target, ending) for ending in endings]

    def write(self, values: np.ndarray | PathLike) -> Path:
        """Write an image from memory, or convert the file that a workflow wrote."""
        if self.in_files:
            write_gradients(self.target, self.in_files)
        if isinstance(values, np.ndarray):
            return write_image(self.target, values, self.scan, self.in_header, self.fields)
        return copy_image(values, self.target, self.scan, self.in_header, self.fields)


def draw_numbers(count: int) -> list[str]:
    """Number `count` draws from 01, padded so that file names sort in order."""
    return [str(number + 1).zfill(max(len(str(count)), 2)) for number in range(count)]


def draw_paths(result: PathLike, count: int) -> list[Path]:
    """Name `count` draws after their `result`."""
    ending = Path(result).name.removeprefix(stem(result).name)
    return [Path(f"{stem(result)}_draw-{number}{ending}") for number in draw_numbers(count)]


def find_draws(result: Path) -> list[Path]:
    """Return the existing files of the draws of a `result`, in any format."""
    endings = "|".join(map(re.escape, (*ENDINGS, ".dat", ".raw", ".bval", ".bvec")))
    pattern = re.compile(rf"{re.escape(stem(result).name)}_draw-\d{{2,3}}({endings})")
    found = result.parent.glob("*_draw-*") if os.path.isdir(result.parent) else []
    return sorted(path for path in found if pattern.fullmatch(path.name))
