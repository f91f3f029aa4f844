"""The label image and the repeat with which each run of a study is evaluated."""

import os
import re
from pathlib import Path

import attrs

from pydra_difusion.bids.layout import Dataset
from pydra_difusion.bids.names import IMAGES, entities_of
from pydra_difusion.bids.runs import acquisition
from pydra_difusion.scan.label_names import read_names
from pydra_difusion.support.errors import InputError

_PLACEHOLDER = re.compile(r"\{(\w+)\}")


@attrs.frozen
class CompanionRules:
    """The options that say where each run's are. See docs/bids.md."""

    labels: Path | None = None  # a folder, or a path in which {sub} stands for that label
    label_names: Path | None = None
    repeat: str | None = None  # the entity in which a repeat differs, perhaps with its label

    def __attrs_post_init__(self) -> None:
        if self.labels:
            paths = (self.labels, *self.labels.parents)
            fixed = next(path for path in paths if not _PLACEHOLDER.search(str(path)))
            if not fixed.exists():
                hint = "Give --labels a folder, or a path like 'rois/sub-{sub}.nii.gz'"
                raise InputError(fixed, "does not exist", hint)
        if self.label_names:
            if not self.labels:
                raise InputError("--label-names", "names the regions of --labels", "Give those too")
            read_names(self.label_names)
        if self.repeat is not None and not re.fullmatch(r"(ses|run)(-[A-Za-z0-9+]+)?", self.repeat):
            hint = "Give ses or run for the next one, or name one, as in ses-2"
            raise InputError("--repeat", f"{self.repeat!r} is no session or run", hint)

    def labels_of(self, dataset: Dataset, run: Path) -> Path | None:
        """Find a run's label image, if it has one."""
        if not self.labels:
            return None
        entities = entities_of(run)
        if not self.labels.is_dir():
            path = Path(
                _PLACEHOLDER.sub(lambda key: entities.get(key[1], key[0]), str(self.labels))
            )
            return path if os.path.lexists(path) else None
        folder = self.labels / run.parent.relative_to(dataset.root)
        shared = {}  # how many entities each image that fits has in common with the run
        for path in sorted(path for end in IMAGES for path in folder.glob(f"sub-*_dseg{end}")):
            theirs = entities_of(path, "desc")
            common = theirs.keys() & entities.keys()
            if all(theirs[key] == entities[key] for key in common):
                shared[path] = len(common)
        best = [path for path, count in shared.items() if count == max(shared.values())]
        if len(best) > 1:
            hint = "Give --labels a path that picks one, with {sub} and the like in it"
            raise InputError(best[0], f"fits {run.name} as well as {best[1].name} does", hint)
        return next(iter(best), None)

    def repeats_of(self, dataset: Dataset, run: Path) -> list[Path]:
        """List the runs that are named as its repeat would be, from the next one round."""
        if not self.repeat:
            return []
        key, _, label = self.repeat.partition("-")
        runs = dataset.runs_of(dataset.participant_of(run))
        after = runs.index(run) + 1
        return [
            other
            for other in runs[after:] + runs[: after - 1]
            if acquisition(other, key) == acquisition(run, key)
            and acquisition(other) != acquisition(run)
            and label in ("", entities_of(other).get(key))
        ]
