"""The DWI runs of a dataset, with what each inherits."""

import re
import warnings
from collections import defaultdict
from collections.abc import Collection, Sequence
from functools import cache, partial
from pathlib import Path

import attrs

from pydra_difusion.bids.bidsignore import BidsIgnore
from pydra_difusion.bids.names import IMAGES, entities_of, suffix_of
from pydra_difusion.bids.runs import Parts, acquisition, pair_up
from pydra_difusion.support.errors import InputError
from pydra_difusion.support.files import Json, read_json


class Dataset:
    """The files that denoising, and QSIPrep after it, need.

    `participants` are the names of their folders. None stand for all.
    """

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
        for name in participants:
            if not (re.fullmatch(r"sub-[A-Za-z0-9+]+", name) and (root / name).is_dir()):
                cause = f"has no participant {name.removeprefix('sub-')!r}"
                raise InputError(root, cause, "Give labels as in its sub-* folders")
        #: In a container, every study has the same address.
        self.identity = {"URL": self.root.as_uri(), "Name": read_json(description).get("Name")}
        self.bidsignore = BidsIgnore(self.root)
        self.participants = sorted({*participants} or (p.name for p in self.root.glob("sub-*/")))
        self.files_in = cache(_files_in)
        #: The files of each run, under the image that names it.
        self.parts: dict[Path, Parts] = {}
        #: The run that each DWI series is a part of, whether or not that part is read.
        self.run_of: dict[Path, Path] = {}
        for participant in self.participants:
            self._find_runs(participant)

    def _find_runs(self, participant: str) -> None:
        acquisitions = defaultdict(list)
        for path in self.images(participant, "dwi", "dwi"):
            acquisitions[path.parent, acquisition(path)].append(path)
        # BIDS has no noRF for DWI yet, so a valid study must list it in .bidsignore.
        noise = self.images(participant, "dwi", "noRF")
        for (folder, _), images in acquisitions.items():
            series = [path for path in images if path not in self.bidsignore]
            beside = [path for path in noise if path.parent == folder]
            for run, parts in pair_up(series, beside, self.ignore) if series else ():
                bval = self.nearest(run, ".bval")
                self.parts[run] = attrs.evolve(parts, bval=bval, bvec=self.nearest(run, ".bvec"))
                for image in images:
                    self.run_of.setdefault(image, run)
                self.run_of[run] = run

    def images(self, participant: str, datatype: str, suffix: str | None = None) -> list[Path]:
        """List a participant's images of one datatype in all sessions, with this suffix or any."""
        top = self.root / participant
        return [
            path
            for folder in (top, *sorted(top.glob("ses-*/")))
            for path in self.files_in(folder / datatype)
            if path.name.endswith(IMAGES) and suffix in (None, suffix_of(path))
        ]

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
        return [
            path
            for folder in reversed(image.relative_to(self.root).parents)
            for path in sorted(self.files_in(self.root / folder), key=lambda p: p.name.count("_"))
            if path.name.rpartition("_")[2] == suffix_of(image) + extension
            and entities_of(path).items() <= entities_of(image).items()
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
        return [path for path in self.images(participant, "dwi") if path in self.parts]

    def supporting_images(self, participant: str) -> list[Path]:
        """List the anatomy, field maps and single-band references in a participant's folder.

        QSIPrep reads a lesion mask, ``*_roi``, which a valid study must list in .bidsignore.
        """
        return [
            path
            for datatype, suffix in (("anat", None), ("fmap", None), ("dwi", "sbref"))
            for path in self.images(participant, datatype, suffix)
            if path not in self.bidsignore or suffix_of(path) == "roi"
        ]


def _files_in(folder: Path) -> list[Path]:
    """List a folder's visible files, links to content that git-annex lacks among them."""
    return sorted(path for path in folder.glob("[!.]*") if not path.is_dir())
