"""The DWI runs of a dataset, with what each inherits."""

import re
import warnings
from collections.abc import Collection, Sequence
from functools import cache, partial
from pathlib import Path

import attrs

from pydra_difusion.bids.bidsignore import BidsIgnore
from pydra_difusion.bids.names import IMAGES, is_among, parse_name
from pydra_difusion.bids.runs import Parts, acquisition, pair_up
from pydra_difusion.support.errors import InputError
from pydra_difusion.support.files import Json, read_json


class Dataset:
    """The files of some or all participants that denoising, and QSIPrep after it, need."""

    def __init__(
        self, root: Path, participants: Sequence[str] = (), ignore: Collection[str] = ()
    ) -> None:
        self.root = root.resolve()
        self.ignore = ignore
        description = self.root / "dataset_description.json"
        if not description.is_file():
            raise InputError(
                root, f"has no {description.name}", "Give the top folder of a BIDS dataset"
            )
        for label in participants:
            if not (re.fullmatch(r"[A-Za-z0-9+]+", label) and (root / f"sub-{label}").is_dir()):
                cause = f"has no participant {label!r}"
                raise InputError(root, cause, "Give labels as in its sub-* folders")
        #: In a container, every study has the same address.
        self.identity = {"URL": self.root.as_uri(), "Name": read_json(description).get("Name")}
        self.bidsignore = BidsIgnore(self.root)
        named = {f"sub-{label}" for label in participants}
        #: The names of the participants' folders.
        self.participants = sorted(named or (path.name for path in self.root.glob("sub-*/")))
        self._files = cache(_files_in)
        #: The files of each run, under the image that names it.
        self.parts: dict[Path, Parts] = {}
        for folder in self._folders(self.participants, "dwi"):
            series = [path for path in self._images(folder, "dwi") if path not in self.bidsignore]
            # BIDS has no noRF for DWI yet, so a valid study must list it in .bidsignore.
            for run, parts in pair_up(series, self._images(folder, "noRF"), ignore):
                bval, bvec = (self.nearest(run, extension) for extension in (".bval", ".bvec"))
                self.parts[run] = attrs.evolve(parts, bval=bval, bvec=bvec)

    def dwi_images(
        self, participants: Sequence[str] = (), sessions: Sequence[str] = ()
    ) -> list[Path]:
        """List the images in the dwi folders of these participants and sessions, or of all."""
        return [
            path
            for folder in self._folders(self.participants, "dwi")
            if is_among(folder.relative_to(self.root), participants, sessions)
            for path in self._images(folder)
        ]

    def run_of(self, image: Path) -> Path | None:
        """Find the run that a DWI series is a part of, whether or not that part is read."""
        if image in self.parts:
            return image
        series = self._images(image.parent, "dwi")
        runs = (p for p in series if p in self.parts and acquisition(p) == acquisition(image))
        return next(runs, None) if image in series else None

    def matching(self, filter_file: Path) -> set[Path]:
        """Return the files that the ``dwi`` query of a PyBIDS filter file selects."""
        from bids.layout import BIDSLayout, BIDSLayoutIndexer, Query

        query = read_json(filter_file).get("dwi")
        if not isinstance(query, dict):
            hint = """Write one like {"dwi": {"session": "1"}}, or leave the file out"""
            raise InputError(filter_file, 'has no "dwi" query', hint)
        # Metadata is left out of the index: for a large study it takes most of the time.
        wanted = "|".join(map(re.escape, self.participants))
        others = re.compile(rf"^/(?!({wanted})(/|$)).")
        indexer = BIDSLayoutIndexer(validate=False, index_metadata=False, ignore=[others])
        with warnings.catch_warnings(action="ignore"):
            layout = BIDSLayout(
                self.root, validate=False, indexer=indexer, config=["bids", "derivatives"]
            )
        known = {name for config in layout.config.values() for name in config.entities}
        regex = bool(query.pop("regex_search", False))
        select = partial(
            layout.get, return_type="filename", invalid_filters="allow", regex_search=regex
        )
        found = set(select())
        for key, given in query.items():
            if key not in known:
                hint = "Use PyBIDS's names, such as session, acquisition, direction and run"
                raise InputError(filter_file, f"filters by {key!r}, which is not an entity", hint)
            values = [
                Query.NONE if value is None else Query.ANY if value == "*" else value
                for value in (given if isinstance(given, list) else [given])
            ]
            if not all(isinstance(value, str | int | Query) for value in values):
                hint = 'Give a label, a list of labels, "*" for any, or null for none'
                raise InputError(filter_file, f"gives {key} the value {given!r}", hint)
            # One value at a time, since PyBIDS 0.15 takes a Query in a list for a label.
            found &= {path for value in values for path in select(**{key: value})}
        return set(map(Path, found))

    def inherited(self, image: Path, extension: str) -> list[Path]:
        """List the files of this extension that apply to `image`, from the most general down."""
        # By hand, since PyBIDS merges sidecars, and provenance needs each of them.
        entities, suffix, _ = parse_name(image)
        return [
            path
            for folder in reversed(image.relative_to(self.root).parents)
            for path in sorted(self._files(self.root / folder), key=lambda p: p.name.count("_"))
            if parse_name(path)[1:] == (suffix, extension)
            and parse_name(path)[0].items() <= entities.items()
        ]

    def nearest(self, image: Path, extension: str) -> Path | None:
        """Return the lowest such file, which is the one that counts for a bval or bvec."""
        return next(reversed(self.inherited(image, extension)), None)

    def metadata(self, image: Path) -> Json:
        """Merge an image's JSON fields from the top down."""
        return {k: v for path in self.inherited(image, ".json") for k, v in read_json(path).items()}

    def participant_of(self, path: Path) -> str:
        """Name the ``sub-`` folder that a file lies in."""
        return path.relative_to(self.root).parts[0]

    def runs_of(self, participant: str) -> list[Path]:
        """List the runs in a participant's folder, without a look at any other."""
        folders = self._folders([participant], "dwi")
        return [path for folder in folders for path in self._images(folder) if path in self.parts]

    def supporting_images(self, participant: str) -> list[Path]:
        """List the anatomy, field maps and single-band references in a participant's folder.

        QSIPrep reads a lesion mask, ``*_roi``, which a valid study must list in .bidsignore.
        """
        return [
            path
            for datatype, suffix in (("anat", None), ("fmap", None), ("dwi", "sbref"))
            for folder in self._folders([participant], datatype)
            for path in self._images(folder, suffix)
            if path not in self.bidsignore or parse_name(path)[1] == "roi"
        ]

    def _folders(self, participants: Sequence[str], datatype: str) -> list[Path]:
        tops = [self.root / name for name in participants]
        return [path / datatype for top in tops for path in (top, *sorted(top.glob("ses-*/")))]

    def _images(self, folder: Path, suffix: str | None = None) -> list[Path]:
        images = (path for path in self._files(folder) if path.name.endswith(IMAGES))
        return [path for path in images if suffix in (None, parse_name(path)[1])]


def _files_in(folder: Path) -> list[Path]:
    """List a folder's visible files, links to content that git-annex lacks among them."""
    return sorted(path for path in folder.glob("[!.]*") if not path.is_dir())
