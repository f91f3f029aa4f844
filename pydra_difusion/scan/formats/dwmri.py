"""The gradient table of a NRRD header: one b-value, and vectors whose squared lengths scale it."""

import re

import numpy as np

from pydra_difusion.scan.gradients import unit_vectors
from pydra_difusion.support.defaults import B0_THRESHOLD

#: How the lines of a table begin.
TABLE_KEYS = ("DWMRI_", "modality:=DWMRI")
#: How dcm2niix states a trace image. With no b of its own, it has the header's.
_ISOTROPIC = re.compile(r"isotropic(?:\s+b=(\S+))?")


def parse_dwmri(keys: dict[str, str], to_scanner: np.ndarray, volumes: int) -> np.ndarray | None:
    """Return rows of x, y, z and b. `to_scanner` takes a vector from the measurement frame."""
    if any(key.startswith("DWMRI_B-matrix") for key in keys):
        raise ValueError("it holds B-matrices")
    if not (count := sum(key.startswith("DWMRI_gradient_") for key in keys)):
        return None
    if "DWMRI_b-value" not in keys:
        raise ValueError("it has no DWMRI_b-value")
    b = float(keys["DWMRI_b-value"])
    rows: list[list[float]] = []  # a vector, and the b-value of a trace image
    for _ in range(count):
        number = f"{len(rows):04d}"
        text = keys.get(f"DWMRI_gradient_{number}", "")
        trace = _ISOTROPIC.fullmatch(text)
        row = [0, 0, 0, float(trace[1] or b)] if trace else [*map(float, text.split()), 0]
        if len(row) != 4:
            raise ValueError(f"DWMRI_gradient_{number} is missing, or is not three numbers")
        repeats = int(keys.get(f"DWMRI_NEX_{number}", 1))
        if not 0 < repeats <= volumes - len(rows):
            raise ValueError(f"its rows do not match the image's {volumes} volumes")
        rows += [row] * repeats
    table = np.array(rows)
    lengths = np.linalg.norm(table[:, :3], axis=1)
    # Old files have vectors like (1, 0, 1), of which the longest has the stated b-value.
    longest = lengths.max() if lengths.max() > 1.01 else 1
    bvals = b * (lengths / longest) ** 2 + table[:, 3]
    return np.c_[unit_vectors(table[:, :3] @ to_scanner.T), bvals.round(2)]


def fits_dwmri(table: np.ndarray) -> bool:
    """Whether NRRD can state a table. It takes a volume with no direction for a b0."""
    return not ((table[:, 3] > B0_THRESHOLD) & ~table[:, :3].any(axis=1)).any()


def dwmri_lines(table: np.ndarray, to_scanner: np.ndarray) -> list[str]:
    """Invert `parse_dwmri`."""
    b = table[:, 3].max()
    directions = unit_vectors(table[:, :3] @ np.linalg.inv(to_scanner).T)
    lines = ["modality:=DWMRI", f"DWMRI_b-value:={b:.10g}"]
    for index, vector in enumerate(directions * np.sqrt(table[:, 3:] / (b or 1))):
        lines.append(f"DWMRI_gradient_{index:04d}:={' '.join(f'{v + 0.0:.10g}' for v in vector)}")
    return lines
