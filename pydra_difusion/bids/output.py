"""The dataset that a study is written to. Every file appears at once, so calls can share it."""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path

from pydra_difusion.bids.layout import Dataset
from pydra_difusion.bids.names import dwi_name, entities_of
from pydra_difusion.execution.slurm_commands import is_on_a_node
from pydra_difusion.method.record import own_record
from pydra_difusion.report.methods import denoising_methods
from pydra_difusion.scan.export import draw_numbers
from pydra_difusion.scan.formats import copy_image, stem
from pydra_difusion.scan.tables import beside
from pydra_difusion.support.errors import InputError
from pydra_difusion.support.files import (
    Inputs,
    Json,
    PathLike,
    copy,
    digest,
    load_json,
    read_json,
    read_text,
    write_json,
    write_text,
)
from pydra_difusion.support.locks import Lease
from pydra_difusion.support.version import __version__

_GENERATOR = "pydra-difusion"
# The schema has no rule for the gradient files of a derivative, though every reader expects them.
_IGNORED = (
    "reports",
    "models",
    "*_desc-denoised_dwi.bval",
    "*_desc-denoised_dwi.bvec",
    "*Denoised_dwi.bval",
    "*Denoised_dwi.bvec",
)
_README = """Diffusion MRI denoised by pydra-difusion. No other correction has been applied.
The reports folder has a page and a noise map for each run, and each sidecar's Denoising field
has the settings and the self-check.
"""


class Output:
    """A derivatives dataset, or with `raw_style` one that QSIPrep takes as raw."""

    def __init__(self, root: Path, source: Dataset, raw_style: bool | None = None) -> None:
        self.root = root.resolve()
        self.source = source
        self.reports = self.root / "reports"
        self.private = self.root / ".difusion"
        self.description_file = self.root / "dataset_description.json"
        inside = self.root.is_relative_to(source.root) and not self.root.is_relative_to(
            source.root / "derivatives"
        )
        if inside or source.root.is_relative_to(self.reports):
            hint = "Write elsewhere, or under its derivatives folder"
            raise InputError(root, "is in the input dataset", hint)
        # The participants are listed first: a call that shares the folder describes it first.
        in_use = any(self.root.glob("sub-*")) or self.description_file.exists()
        description = self._description()
        if in_use and _GENERATOR not in str(description.get("GeneratedBy")):
            cause = "holds a dataset that difusion did not write"
            raise InputError(root, cause, "Choose another folder")
        self.raw_style = description.get("DatasetType") == "raw" if in_use else bool(raw_style)
        if raw_style not in (None, self.raw_style):
            hint = "Keep to its style, or choose another folder"
            raise InputError(root, "holds a dataset of the other style", hint)

    @cached_property
    def inputs(self) -> Inputs:
        """The files of the source, to which a link in this dataset might lead."""
        root = self.source.root
        files = (path for name in self.source.participants for path in (root / name).rglob("*"))
        return Inputs([*root.glob("*"), *files])

    def has_other_sources(self) -> bool:
        """Whether a study at another address than the source's has been written here."""
        sources = self._description().get("SourceDatasets", [])
        return any(source.get("URL") != self.source.identity["URL"] for source in sources)

    def lock(self, name: str) -> Lease:
        """Return the lock on something that several calls may write at the same time."""
        return Lease.on(self.private / name, is_on_a_node)

    def describe(self) -> None:
        """Write the files at the top of the dataset, or add this version and source to them."""
        ignore_file = self.root / ".bidsignore"
        with self.lock("dataset").held():
            kept = self._description()
            if (description := self._with_this_call(kept)) != kept:
                write_json(self.description_file, description)
            lines = read_text(ignore_file).splitlines() if ignore_file.exists() else []
            wanted = (*_IGNORED, "*_roi.*") if self.raw_style else _IGNORED
            if missing := [line for line in wanted if line not in lines]:
                write_text(ignore_file, "\n".join([*lines, *missing, ""]))
            if not (self.root / "README").exists():
                write_text(self.root / "README", _README)

    def _description(self) -> Json:
        return read_json(self.description_file) if self.description_file.exists() else {}

    def _with_this_call(self, kept: Json) -> Json:
        theirs = read_json(self.source.root / "dataset_description.json")
        address = self.source.identity["URL"]
        source = {"URL": address} | ({"DOI": doi} if (doi := theirs.get("DatasetDOI")) else {})
        description = {
            "Name": f"{theirs.get('Name', 'DWI')}, denoised",
            "BIDSVersion": "1.10.0",
            "DatasetType": "raw" if self.raw_style else "derivative",
        } | kept
        description["DatasetLinks"] = kept.get("DatasetLinks", {}) | {"raw": address}
        generator = {"Name": _GENERATOR, "Version": __version__}
        for key, entry in (("GeneratedBy", generator), ("SourceDatasets", source)):
            if not any(entry.items() <= earlier.items() for earlier in kept.get(key, [])):
                description[key] = [entry, *kept.get(key, [])]
        return description

    def image(self, run: Path) -> Path:
        """Return the path of a run's result. Two parts give a magnitude, and are named so."""
        entities = entities_of(run)
        if self.source.parts[run].imaginary and "part" in entities:
            entities["part"] = "mag"
        if not self.raw_style:
            desc = entities.pop("desc", None)
            entities["desc"] = f"{desc}Denoised" if desc else "denoised"
        return self.mirror(run).with_name(dwi_name(entities))

    def sidecar(self, run: Path) -> Path:
        """Return the path of the JSON sidecar of a run's result."""
        return beside(self.image(run), ".json")

    def orphans(self) -> set[Path]:
        """Return the results whose runs the source does not have."""
        results = set(self.root.glob("sub-*/**/dwi/*_dwi.nii.gz"))
        return results.difference(map(self.image, self.source.parts))

    def report_folder(self, run: Path) -> Path:
        """Return the folder of a run's report, noise map and evaluation."""
        return self.reports / stem(run).name

    def failure(self, run: Path) -> Path:
        """Return the file that says why a run failed. It is removed once the run succeeds."""
        return self.private / "failures" / f"{stem(run).name}.txt"

    def write_run(
        self,
        run: Path,
        denoised: PathLike,
        sidecar: PathLike,
        model: Path | None,
        group: list[Path],
    ) -> list[Path]:
        """Write the series, gradients and sidecar of a run that was denoised as one of `group`.

        Return all but the sidecar, which its user may edit.
        """
        image = copy_image(denoised, self.image(run))
        root = self.source.root
        files = dict.fromkeys(p for each in (run, *group) for p in self.source.parts[each].paths)
        sources = [f"bids:raw:{path.relative_to(root)}" for path in files]
        if model:
            sources.append(f"bids::models/{self._keep_model(model).name}")
        record = own_record(load_json(sidecar))
        if record["joined"]:
            for entry, member in zip(record["joined"]["series"], group, strict=True):
                entry["file"] = member.name
        fields = self.source.metadata(run) | {
            "SkullStripped": False,
            "Description": _what_was_done(record),
            "Sources": sources,
            "Denoising": record,
        }
        write_json(self.sidecar(run), fields)
        return [image, *self.copy_gradients(run, image)]

    def write_error(
        self, run: Path, error: PathLike | None, drawn: Sequence[PathLike]
    ) -> list[Path]:
        """Write the error and the draws with the reports, where no pipeline takes them for runs."""
        entities = entities_of(self.image(run))
        desc = entities.pop("desc", "denoised")

        def named(label: str) -> Path:
            return self.report_folder(run) / dwi_name(entities | {"desc": desc + label})

        written = [copy_image(error, named("Error"))] if error else []
        for label, draw in zip(draw_numbers(len(drawn)), drawn, strict=True):
            image = copy_image(draw, named(f"Draw{label}"))
            written += [image, *self.copy_gradients(run, image)]
        return written

    def _keep_model(self, model: Path) -> Path:
        """A model from elsewhere is copied in, so that `Sources` can name it."""
        if model.resolve().parent == self.root / "models":
            return model.resolve()
        kept = self.root / "models" / f"model-{digest(model)[:12]}.safetensors"
        return kept if kept.exists() else copy(model, kept)

    def copy_gradients(self, source: Path, target: Path) -> list[Path]:
        """Put the gradient files that apply to `source` beside `target`, and leave no other."""
        written = []
        for extension in (".bval", ".bvec"):
            if table := self.source.nearest(source, extension):
                written.append(copy(table, beside(target, extension)))
            else:
                beside(target, extension).unlink(missing_ok=True)
        return written

    def mirror(self, path: Path) -> Path:
        """Translate a path in the source into the same path in this dataset."""
        return self.root / path.relative_to(self.source.root)


def _what_was_done(record: Json) -> str:
    if record["skip_reason"]:
        return "Not denoised; the warnings under Denoising say why."
    return f"{denoising_methods(record)}No other correction was applied."
