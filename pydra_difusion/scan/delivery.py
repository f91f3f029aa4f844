"""The outputs of one series: the images that were asked for, and the sidecar."""

from collections.abc import Callable
from pathlib import Path
from typing import Self

import attrs
import numpy as np

from pydra_difusion.scan.export import Export, draw_numbers, draw_paths, find_draws
from pydra_difusion.scan.formats import files_written, require_fit
from pydra_difusion.scan.formats.keys import key_lines
from pydra_difusion.scan.source import ScanFiles, Source
from pydra_difusion.support.files import Json, PathLike, write_json


def draw_names(count: int) -> list[str]:
    """Return the keys of `count` draws in a `Delivery`."""
    return [f"draw-{number}" for number in draw_numbers(count)]


@attrs.frozen(eq=False)
class Delivery:
    """The images are ``denoised`` and any of ``sigma``, ``residual``, ``error`` and the draws."""

    exports: dict[str, Export]
    sidecar: Path

    @classmethod
    def plan(
        cls,
        files: ScanFiles,
        source: Source,
        output_type: str,
        denoised: Path,
        sidecar: Path,
        draws: int = 0,
        always_tables: bool = False,
        /,
        **others: Path | None,
    ) -> Self:
        """Check that each name's format can hold its image. `others` are paths by image."""
        is_complex = source.gives_complex(output_type)
        result = Export.plan(denoised, files, source, always_tables)
        exports = {"denoised": result}
        for name, path in others.items():
            if path:
                table = None if name == "sigma" else result.in_header
                exports[name] = Export(path, source.image, table, fields=source.fields)
        for name, export in exports.items():
            require_fit(export.target, source.image, is_complex and name not in ("sigma", "error"))
        if draws:
            draw = Export.plan(denoised, files, source, always=True)
            for name, path in zip(draw_names(draws), draw_paths(denoised, draws), strict=True):
                exports[name] = attrs.evolve(draw, target=path)
        return cls(exports, sidecar)

    @property
    def earlier_draws(self) -> list[Path]:
        """The files of an earlier run's draws that this run does not replace."""
        replaced = {file for path in self.paths for file in files_written(path)}
        return [p for p in find_draws(self.exports["denoised"].target) if p not in replaced]

    @property
    def paths(self) -> list[Path]:
        """Every path that will be written, the denoised image first."""
        images = [path for each in self.exports.values() for path in (each.target, *each.tables)]
        return [images[0], self.sidecar, *images[1:]]

    @property
    def draws(self) -> list[Path]:
        """The paths of the draws."""
        return [each.target for name, each in self.exports.items() if name.startswith("draw-")]

    def path(self, name: str) -> Path | None:
        """Return the path of an image, if it was asked for."""
        return self.exports[name].target if name in self.exports else None

    def moved(self, move: Callable[[Path], Path]) -> Self:
        """Return a copy that writes to ``move(path)`` instead of each path."""
        exports = {n: attrs.evolve(e, target=move(e.target)) for n, e in self.exports.items()}
        return attrs.evolve(self, exports=exports, sidecar=move(self.sidecar))

    def with_fields(self, fields: Json) -> Self:
        """Return a copy that also writes `fields` into MRtrix headers."""
        exports = {n: attrs.evolve(e, fields=e.fields | fields) for n, e in self.exports.items()}
        return attrs.evolve(self, exports=exports)

    def with_warnings(self, warnings: list[str]) -> Self:
        """Return a copy with `warnings` in the result's comments, since a pipe has no sidecar."""
        result = self.exports["denoised"]
        comments = key_lines(result.fields.get("comments"))
        comments += [f"difusion: warning: {warning}" for warning in warnings]
        result = attrs.evolve(result, fields=result.fields | {"comments": comments})
        return attrs.evolve(self, exports=self.exports | {"denoised": result})

    def write(self, name: str, values: np.ndarray | PathLike) -> None:
        """Write an image, from memory or from a file, if it was asked for."""
        if name in self.exports:
            self.exports[name].write(values)

    def write_sidecar(self, content: Json) -> None:
        """Write the sidecar."""
        write_json(self.sidecar, content)
