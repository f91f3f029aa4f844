"""The DWI runs of a dataset, with what each inherits."""

import re
import warnings
from collections import defaultdict
from collections.abc import Collection, Sequence
from functools import partial
from pathlib import Path

from pydra_difusion.bids.bidsignore import BidsIgnore
from pydra_difusion.bids.names import IMAGES, is_among, parse_name
from pydra_difusion.bids.runs import Parts, acquisition, pair_up
from pydra_difusion.support.errors import refusal
from pydra_difusion.support.files import Json, read_json


class Dataset:
    """PyBIDS's index of the files that denoising, and QSIPrep after it, need."""

    def __init__(
        self, root: Path, participants: Sequence[str] = (), ignore: Collection[str] = ()
    ) -> None:
        from bids.layout import BIDSLayout, BIDSLayoutIndexer

        self.root, self.ignore = root.resolve(), ignore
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
            name = read_json(self.root / "dataset_description.json").get("Name")
            self._layout = BIDSLayout(
                self.root, validate=False, indexer=indexer, config=["bids", "derivatives"]
            )
            files = self._layout.get(return_type="filename")
        #: In a container, every study has the same address.
        self.identity = {"URL": self.root.as_uri(), "Name": name}
        self.folders: dict[Path, list[Path]] = defaultdict(list)
        for path in sorted(map(Path, files)):
            self.folders[path.parent].append(path)
        self.bidsignore = BidsIgnore(self.root)
        #: The parts of each run, under the image that names it.
        self.parts: dict[Path, Parts] = {}
        for folder in (folder for folder in self.folders if folder.name == "dwi"):
            series = [path for path in self._images(folder, "dwi") if path not in self.bidsignore]
            # BIDS has no noRF for DWI yet, so a valid study must list it in .bidsignore.
            self.parts.update(pair_up(series, self._images(folder, "noRF"), ignore))

    def dwi_images(
        self, participants: Sequence[str] = (), sessions: Sequence[str] = ()
    ) -> list[Path]:
        """Every image in a dwi folder, of all participants and sessions unless some are named."""
        found = []
        for folder in (folder for folder in self.folders if folder.name == "dwi"):
            if is_among(folder.relative_to(self.root), participants, sessions):
                found += self._images(folder)
        return found

    def runs(self, participants: Sequence[str] = (), sessions: Sequence[str] = ()) -> list[Path]:
        """Those of `dwi_images` that name a run."""
        return [path for path in self.dwi_images(participants, sessions) if path in self.parts]

    def run_of(self, image: Path) -> Path | None:
        """The run that a DWI series is a part of, whether or not that part is read."""
        if image in self.parts:
            return image
        series = self._images(image.parent, "dwi")
        runs = (p for p in series if p in self.parts and acquisition(p) == acquisition(image))
        return next(runs, None) if image in series else None

    def matching(self, filter_file: Path) -> set[Path]:
        """The files that the ``dwi`` query of a PyBIDS filter file selects."""
        from bids.layout import Query

        query = read_json(filter_file).get("dwi")
        if not isinstance(query, dict):
            cure = """Write one like {"dwi": {"session": "1"}}, or leave the file out"""
            raise refusal(filter_file, 'has no "dwi" query', cure)
        known = {name for config in self._layout.config.values() for name in config.entities}
        search = {"regex_search": bool(query.pop("regex_search", False))}
        select = partial(
            self._layout.get, return_type="filename", invalid_filters="allow", **search
        )
        found = set(select())
        for key, given in query.items():
            if key not in known:
                cure = "Use PyBIDS's names, such as session, acquisition, direction and run"
                raise refusal(filter_file, f"filters by {key!r}, which is not an entity", cure)
            values = [
                Query.NONE if value is None else Query.ANY if value == "*" else value
                for value in (given if isinstance(given, list) else [given])
            ]
            if not all(isinstance(value, str | int | Query) for value in values):
                cure = 'Give a label, a list of labels, "*" for any, or null for none'
                raise refusal(filter_file, f"gives {key} the value {given!r}", cure)
            # One value at a time, since PyBIDS 0.15 takes a Query in a list for a label.
            found &= {path for value in values for path in select(**{key: value})}
        return set(map(Path, found))

    def inherited(self, image: Path, extension: str) -> list[Path]:
        """The files of this extension that apply to `image`, from the most general down."""
        # By hand, since provenance needs each sidecar that applies, and the index has no metadata.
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

    def sources(self, run: Path) -> list[Path]:
        """The images and gradient files that a run is made from."""
        tables = [self.nearest(run, extension) for extension in (".bval", ".bvec")]
        return [*self.parts[run].paths, *filter(None, tables)]

    def participant_of(self, path: Path) -> str:
        """The name of the ``sub-`` folder that a file lies in."""
        return path.relative_to(self.root).parts[0]

    def runs_of(self, participant: str) -> list[Path]:
        """The runs in a participant's folder, found without a look at any other."""
        top = self.root / participant
        folders = (top / "dwi", *top.glob("ses-*/dwi"))
        return [path for folder in folders for path in self._images(folder) if path in self.parts]

    def supporting_images(self, participant: str) -> list[Path]:
        """The anatomy, field maps and single-band references in a participant's folder.

        QSIPrep reads a lesion mask, ``*_roi``, which a valid study must list in .bidsignore.
        """
        top = self.root / participant
        return [
            path
            for folder in (*top.glob("*/"), *top.glob("ses-*/*/"))
            for path in self._images(folder, None if folder.name in ("anat", "fmap") else "sbref")
            if path not in self.bidsignore or parse_name(path)[1] == "roi"
        ]

    def _images(self, folder: Path, suffix: str | None = None) -> list[Path]:
        images = (path for path in self.folders.get(folder, ()) if path.name.endswith(IMAGES))
        return [path for path in images if suffix in (None, parse_name(path)[1])]
