"""The dataset that a study is written to. Every file appears at once, so calls can share it."""

import os
from pathlib import Path

from pydra_difusion.bids.layout import Dataset, parse_name
from pydra_difusion.errors import refusal
from pydra_difusion.files import PathLike, copy, load_json, read_json, write_json, write_text
from pydra_difusion.scan.formats import copy_image, stem
from pydra_difusion.scan.tables import beside
from pydra_difusion.version import __version__

_GENERATOR = "pydra-difusion"
# The schema has no rule for the gradient files of a derivative, though every reader expects them.
_IGNORED = "reports\nmodels\n*_desc-denoised_dwi.bval\n*_desc-denoised_dwi.bvec\n"
_README = """Diffusion MRI denoised by pydra-difusion. No other correction has been applied.
The reports folder has a page and a noise map for each run, and each sidecar's Denoising field
has the settings and the self-check.
"""


class Output:
    """A derivatives dataset, or with `raw_style` one that QSIPrep takes as raw."""

    def __init__(self, root: Path, source: Dataset, raw_style: bool | None = None) -> None:
        self.root, self.source = root.resolve(), source
        self.reports = self.root / "reports"
        self.private = self.root / ".difusion"
        self.raw_style = bool(raw_style)
        inside = self.root.is_relative_to(source.root) and not self.root.is_relative_to(
            source.root / "derivatives"
        )
        if inside or source.root.is_relative_to(self.root / "reports"):
            raise refusal(
                root, "is in the input dataset", "Write elsewhere, or under its derivatives folder"
            )
        if (path := self.root / "dataset_description.json").exists():
            description = read_json(path)
            if _GENERATOR not in str(description.get("GeneratedBy")):
                raise refusal(
                    root, "holds a dataset that difusion did not write", "Choose another folder"
                )
            self.raw_style = description.get("DatasetType") == "raw"
            if raw_style not in (None, self.raw_style):
                raise refusal(
                    root,
                    "holds a dataset of the other style",
                    "Keep to its style, or choose another folder",
                )
        elif any(self.root.glob("sub-*")):
            raise refusal(
                root, "holds participants that difusion did not write", "Choose another folder"
            )

    def describe(self) -> None:
        """Write the files at the top of the dataset, where they are missing."""
        name = read_json(self.source.root / "dataset_description.json").get("Name", "DWI")
        description = {
            "Name": f"{name}, denoised",
            "BIDSVersion": "1.10.0",
            "DatasetType": "raw" if self.raw_style else "derivative",
            "GeneratedBy": [{"Name": _GENERATOR, "Version": __version__}],
            "DatasetLinks": {"raw": self.source.root.as_uri()},
        }
        if not (self.root / "dataset_description.json").exists():
            write_json(self.root / "dataset_description.json", description)
        for file, text in (("README", _README), (".bidsignore", _IGNORED)):
            if not (self.root / file).exists():
                write_text(self.root / file, text)

    def image(self, run: Path) -> Path:
        """Where a run's denoised series goes."""
        entities, _, _ = parse_name(run)
        if not self.raw_style:
            entities = {k: v for k, v in entities.items() if k != "desc"} | {"desc": "denoised"}
        name = "_".join(f"{key}-{value}" for key, value in entities.items())
        return self._mirror(run).with_name(f"{name}_dwi.nii.gz")

    def report_folder(self, run: Path) -> Path:
        """Where a run's report, noise map and evaluation go."""
        return self.reports / stem(run).name

    def write_run(self, run: Path, denoised: PathLike, sidecar: PathLike) -> list[Path]:
        """Write a run's series, gradients and sidecar."""
        image = copy_image(denoised, self.image(run))
        fields = self.source.metadata(run) | {
            "SkullStripped": False,
            "Description": "Denoised with Di-Fusion; no other correction.",
            "Sources": [f"bids:raw:{run.relative_to(self.source.root).as_posix()}"],
            "Denoising": load_json(sidecar),
        }
        return [
            image,
            write_json(beside(image, ".json"), fields),
            *self._copy_gradients(run, image),
        ]

    def write_support(self, run: Path) -> list[Path]:
        """For a raw-style dataset, copy what QSIPrep needs besides the DWI."""
        written = []
        for path in self.source.supporting_images(run) if self.raw_style else ():
            target, stat = self._mirror(path), path.stat()
            if not target.exists() or (target.stat().st_size, target.stat().st_mtime_ns) != (
                stat.st_size,
                stat.st_mtime_ns,
            ):
                os.utime(copy(path, target), ns=(stat.st_atime_ns, stat.st_mtime_ns))
            written += [target, *self._copy_gradients(path, target)]
            if fields := self.source.metadata(path):
                written.append(write_json(beside(target, ".json"), fields))
        return written

    def _copy_gradients(self, source: Path, target: Path) -> list[Path]:
        tables = {
            extension: self.source.nearest(source, extension) for extension in (".bval", ".bvec")
        }
        return [
            copy(table, beside(target, extension)) for extension, table in tables.items() if table
        ]

    def _mirror(self, path: Path) -> Path:
        return self.root / path.relative_to(self.source.root)
