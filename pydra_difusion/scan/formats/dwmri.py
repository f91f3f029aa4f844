"""The gradient table of a NRRD header: one b-value, and vectors whose squared lengths scale it."""

import itertools
import re

import numpy as np

from pydra_difusion.support.defaults import B0_THRESHOLD

#: The starts of the lines that hold a table.
TABLE_KEYS = ("DWMRI_", "modality:=DWMRI")
#: How dcm2niix states a trace image. With no b of its own, it has the header's.
_ISOTROPIC = re.compile(r"isotropic(\s+b=(?P<b>\S+))?")


def parse_dwmri(keys: dict[str, str], to_scanner: np.ndarray, volumes: int) -> np.ndarray | None:
    """Rows of x, y, z and b. `to_scanner` takes a vector from the measurement frame."""
    if any(key.startswith("DWMRI_B-matrix") for key in keys):
        raise ValueError("it holds B-matrices")
    if not (count := sum(key.startswith("DWMRI_gradient_") for key in keys)):
        return None
    rows: list[list[float]] = []
    trace_bvals: dict[int, str | None] = {}
    for _ in range(count):
        number = f"{len(rows):04d}"
        text = keys.get(f"DWMRI_gradient_{number}", "")
        first, isotropic = len(rows), _ISOTROPIC.fullmatch(text)
        vector = [0.0] * 3 if isotropic else [float(word) for word in text.split()]
        if len(vector) != 3:
            raise ValueError(f"DWMRI_gradient_{number} is missing, or is not three numbers")
        rows += itertools.repeat(vector, min(int(keys.get(f"DWMRI_NEX_{number}", 1)), volumes))
        if isotropic:
            trace_bvals |= dict.fromkeys(range(first, len(rows)), isotropic["b"])
        if len(rows) > volumes:
            raise ValueError(f"it has more rows than the image's {volumes} volumes")
    if "DWMRI_b-value" not in keys or not rows:
        raise ValueError("it has no DWMRI_b-value")
    with np.errstate(all="ignore"):
        lengths = np.linalg.norm(rows, axis=1)
        # Old files have vectors like (1, 0, 1), of which the longest has the stated b-value.
        longest = lengths.max() if lengths.max() > 1.01 else 1
        bvals = float(keys["DWMRI_b-value"]) * (lengths / longest) ** 2
        for row, b in trace_bvals.items():
            bvals[row] = float(b or keys["DWMRI_b-value"])
        return np.column_stack([_unit(np.array(rows) @ to_scanner.T), bvals.round(2)])


def fits_dwmri(table: np.ndarray) -> bool:
    """NRRD's own convention takes a volume with no direction, such as a trace image, for a b0."""
    return not ((table[:, 3] > B0_THRESHOLD) & ~table[:, :3].any(axis=1)).any()


def dwmri_lines(table: np.ndarray, to_scanner: np.ndarray) -> list[str]:
    """The inverse of `parse_dwmri`."""
    top = table[:, 3].max()
    vectors = _unit(table[:, :3] @ np.linalg.inv(to_scanner).T) * np.sqrt(table[:, 3:] / (top or 1))
    lines = ["modality:=DWMRI", f"DWMRI_b-value:={top:.10g}"]
    for index, vector in enumerate(vectors):
        lines.append(f"DWMRI_gradient_{index:04d}:={' '.join(f'{v + 0.0:.10g}' for v in vector)}")
    return lines


def _unit(vectors: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
    return vectors / np.where(lengths > 0, lengths, 1)
