"""The gradient table of a NRRD header: one b-value, and vectors whose squared lengths scale it."""

import itertools

import numpy as np

from pydra_difusion.support.defaults import B0_THRESHOLD

#: The starts of the lines that hold a table.
TABLE_KEYS = ("DWMRI_", "modality:=DWMRI")


def parse_dwmri(keys: dict[str, str], to_scanner: np.ndarray, volumes: int) -> np.ndarray | None:
    """Rows of x, y, z and b. `to_scanner` takes a vector from the measurement frame."""
    if any(key.startswith("DWMRI_B-matrix") for key in keys):
        raise ValueError("it holds B-matrices")
    if not (count := sum(key.startswith("DWMRI_gradient_") for key in keys)):
        return None
    rows: list[list[float]] = []
    for _ in range(count):
        number = f"{len(rows):04d}"
        vector = [float(word) for word in keys.get(f"DWMRI_gradient_{number}", "").split()]
        if len(vector) != 3:
            raise ValueError(f"DWMRI_gradient_{number} is missing, or is not three numbers")
        rows += itertools.repeat(vector, min(int(keys.get(f"DWMRI_NEX_{number}", 1)), volumes))
        if len(rows) > volumes:
            raise ValueError(f"it has more rows than the image's {volumes} volumes")
    if "DWMRI_b-value" not in keys or not rows:
        raise ValueError("it has no DWMRI_b-value")
    with np.errstate(all="ignore"):
        lengths = np.linalg.norm(rows, axis=1)
        # Old files have vectors like (1, 0, 1), of which the longest has the stated b-value.
        longest = lengths.max() if lengths.max() > 1.01 else 1
        bvals = float(keys["DWMRI_b-value"]) * (lengths / longest) ** 2
        return np.column_stack([_unit(np.array(rows) @ to_scanner.T), bvals.round(2)])


def fits_dwmri(table: np.ndarray) -> bool:
    """A weighted volume with no direction, such as a trace image, would be read as a b0."""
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
