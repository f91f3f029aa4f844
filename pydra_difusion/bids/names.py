"""BIDS file names."""

from collections.abc import Sequence
from pathlib import Path

IMAGES = (".nii", ".nii.gz")


def parse_name(path: Path) -> tuple[dict[str, str], str, str]:
    """Split a BIDS file name into its entities, suffix and extension."""
    # PyBIDS's parser cannot give a name back: it drops the entities that it does not know.
    stem, dot, extension = path.name.partition(".")
    *pairs, suffix = stem.split("_")
    return dict(pair.partition("-")[::2] for pair in pairs), suffix, dot + extension


def build_name(entities: dict[str, str], suffix: str, extension: str) -> str:
    """Join what `parse_name` splits."""
    return "_".join([*(f"{key}-{value}" for key, value in entities.items()), suffix]) + extension


def without(entities: dict[str, str], *keys: str) -> dict[str, str]:
    """Return the entities other than `keys`."""
    return {key: value for key, value in entities.items() if key not in keys}


def is_among(path: Path, participants: Sequence[str], sessions: Sequence[str]) -> bool:
    """Whether a `path` from the top of a dataset is of these. No labels stand for all."""
    return all(
        not labels or any(f"{key}-{label}" in path.parts for label in labels)
        for key, labels in (("sub", participants), ("ses", sessions))
    )
