"""The DWI runs of a dataset, with what each inherits."""

import re
import warnings
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from pydra_difusion.errors import refusal
from pydra_difusion.files import Json, read_json

IMAGES = (".nii", ".nii.gz")


def parse_name(path: Path) -> tuple[dict[str, str], str, str]:
    """A BIDS file name's entities, suffix and extension."""
    stem, dot, extension = path.name.partition(".")
    *pairs, suffix = stem.split("_")
    return dict(pair.partition("-")[::2] for pair in pairs), suffix, dot + extension


class Dataset:
    """PyBIDS's index of the files that denoising, and QSIPrep after it, need."""

    def __init__(self, root: Path, participants: Sequence[str] = ()) -> None:
        from bids.layout import BIDSLayout, BIDSLayoutIndexer

        self.root = root.resolve()
        if not (self.root / "dataset_description.json").is_file():
            raise refusal(
                root, "has no dataset_description.json", "Give the top folder of a BIDS dataset"
            )
        for label in participants:
            if (
                not re.fullmatch(r"[A-Za-z0-9+]+", label)
                or not (self.root / f"sub-{label}").is_dir()
            ):
                raise refusal(
                    root, f"has no participant {label!r}", "Give labels as in its sub-* folders"
                )
        wanted = "|".join(map(re.escape, participants)) or "[^/]+"
        skipped = [
            rf"^/(?!sub-({wanted})(/|$)|[^/]+\.(json|bval|bvec)$).",
            r"^/sub-[^/]+(/ses-[^/]+)?/(?!(anat|dwi|fmap|ses-[^/]+)(/|$))[^/]+/",
            r"/\.",
        ]
        # Metadata is left out of the index: for a large study it takes most of the time.
        indexer = BIDSLayoutIndexer(
            validate=False, index_metadata=False, ignore=[re.compile(s) for s in skipped]
        )
        with warnings.catch_warnings(action="ignore"):
            read_json(self.root / "dataset_description.json")
            files = BIDSLayout(self.root, validate=False, indexer=indexer).get(
                return_type="filename"
            )
        self.folders: dict[Path, list[Path]] = defaultdict(list)
        for path in sorted(map(Path, files)):
            self.folders[path.parent].append(path)

    def runs(self, participants: Sequence[str] = (), sessions: Sequence[str] = ()) -> list[Path]:
        """The magnitude DWI series, of all participants and sessions unless some are named."""
        found = []
        for path in (
            p for folder, paths in self.folders.items() if folder.name == "dwi" for p in paths
        ):
            entities, suffix, extension = parse_name(path)
            if (
                (suffix == "dwi" and extension in IMAGES and entities.get("part") != "phase")
                and (not participants or entities.get("sub") in participants)
                and (not sessions or entities.get("ses") in sessions)
            ):
                found.append(path)
        return found

    def inherited(self, image: Path, extension: str) -> list[Path]:
        """The files of this extension that apply to `image`, from the most general down."""
        entities, suffix, _ = parse_name(image)
        found = []
        for folder in reversed(image.parents):
            names = [(parse_name(path), path) for path in self.folders.get(folder, ())]
            found += [
                path
                for (own, own_suffix, own_extension), path in sorted(
                    names, key=lambda n: len(n[0][0])
                )
                if (own_suffix, own_extension) == (suffix, extension)
                and own.items() <= entities.items()
            ]
        return found

    def nearest(self, image: Path, extension: str) -> Path | None:
        """The lowest such file, which is the one that counts for a bval or bvec."""
        return next(reversed(self.inherited(image, extension)), None)

    def metadata(self, image: Path) -> Json:
        """An image's JSON fields, merged from the top down."""
        return {k: v for path in self.inherited(image, ".json") for k, v in read_json(path).items()}

    def supporting_images(self, run: Path) -> list[Path]:
        """The anatomy, field maps and single-band references of a run's participant."""
        participant = self.root / run.relative_to(self.root).parts[0]
        folders = [*participant.glob("*/"), *participant.glob("ses-*/*/")]
        images = (p for f in folders for p in self.folders.get(f, ()) if p.name.endswith(IMAGES))
        return [
            p for p in images if p.parent.name in ("anat", "fmap") or parse_name(p)[1] == "sbref"
        ]
