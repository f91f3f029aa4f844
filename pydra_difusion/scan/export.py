"""Handing a denoised series over in the format that its name picks, with its gradients."""

import os
import re
from functools import partial
from pathlib import Path
from typing import Self

import attrs
import numpy as np

from pydra_difusion.scan.formats import (
    ENDINGS,
    Image,
    copy_image,
    files_written,
    holds_table,
    stem,
    write_image,
)
from pydra_difusion.scan.formats.image import spans_space
from pydra_difusion.scan.gradients import Gradients, fsl_to_world
from pydra_difusion.scan.source import ScanFiles, Source
from pydra_difusion.scan.tables import beside, fits_a_copy, vectors_as_given, write_gradients
from pydra_difusion.support.files import Json, PathLike


@attrs.frozen(eq=False)
class Export:
    """Where a scan's result will go. It is planned first, so that it can be checked first."""

    target: Path
    scan: Image
    in_header: np.ndarray | None = None
    in_files: Gradients | None = None
    fields: Json = attrs.field(factory=dict)

    @classmethod
    def plan(cls, target: PathLike, files: ScanFiles, source: Source, always: bool = False) -> Self:
        """The table goes into the output's header, if that can state it.

        Otherwise it goes beside the output, unless the user keeps it in files that fit the output
        too, and has chosen a format that never holds one. With `always` it goes there even then.
        """
        target, scan, gradients = Path(target), source.image, source.gradients
        export = partial(cls, target, scan, fields=source.fields)
        if gradients is None or gradients.bvecs is None or not spans_space(scan.affine):
            return export(in_files=gradients if always else None)
        vectors = vectors_as_given(scan, files.bval, files.bvec)
        table = np.column_stack([vectors @ fsl_to_world(scan.affine).T, gradients.bvals])
        from_header = not (files.bval or files.bvec) and scan.scanner_table is not None
        needed = always or holds_table(target) or not fits_a_copy(scan, files.bval, files.bvec)
        if needed and not holds_table(target, table):
            return export(table, attrs.evolve(gradients, bvecs=vectors))
        return export(scan.scanner_table if from_header else table)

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
    """The numbers of so many draws, written such that names sort in their order."""
    return [str(number + 1).zfill(max(len(str(count)), 2)) for number in range(count)]


def draw_paths(result: PathLike, count: int) -> list[Path]:
    """The names of so many draws of a `result`."""
    ending = Path(result).name.removeprefix(stem(result).name)
    return [Path(f"{stem(result)}_draw-{number}{ending}") for number in draw_numbers(count)]


def plan_draws(
    result: Path, count: int, files: ScanFiles, source: Source
) -> tuple[list[Export], list[Path]]:
    """Where each draw of a `result` will go, and the files of earlier draws, in any format."""
    names = draw_paths(result, count)
    first = Export.plan(names[0], files, source, always=True) if names else None
    draws = [attrs.evolve(first, target=name) for name in names] if first else []
    planned = {path.name for draw in draws for path in (*files_written(draw.target), *draw.tables)}
    endings = {"".join(file.suffixes) for end in ENDINGS for file in files_written(f"image{end}")}
    ending = "|".join(map(re.escape, [*endings, ".bval", ".bvec"]))
    pattern = re.compile(rf"{re.escape(stem(result).name)}_draw-\d{{2,3}}({ending})")
    found = sorted(result.parent.glob("*_draw-*")) if os.path.isdir(result.parent) else []
    return draws, [
        path for path in found if pattern.fullmatch(path.name) and path.name not in planned
    ]
