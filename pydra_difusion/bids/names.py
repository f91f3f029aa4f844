"""BIDS file names. PyBIDS's parser cannot give one back: it drops the entities it does not know."""

from pathlib import Path

IMAGES = (".nii", ".nii.gz")


def entities_of(path: Path, *left_out: str) -> dict[str, str]:
    """Return the entities of a file's name, other than those `left_out`."""
    pairs = (pair.partition("-") for pair in path.name.split("_")[:-1])
    return {key: label for key, _, label in pairs if key not in left_out}


def suffix_of(path: Path) -> str:
    """Return the suffix of a file's name, such as ``dwi``."""
    return path.name.rpartition("_")[2].partition(".")[0]


def dwi_name(entities: dict[str, str]) -> str:
    """Name a compressed DWI series."""
    return "".join(f"{key}-{label}_" for key, label in entities.items()) + "dwi.nii.gz"
