"""What is known of a scan's noise."""

from pathlib import Path

import attrs
import numpy as np

from pydra_difusion.archive import read_archive, write_archive
from pydra_difusion.files import PathLike

REACH = 3  # voxels; the autocorrelation spans ±REACH


@attrs.frozen(eq=False)
class Noise:
    """Maps are (slice, row, column), in scanner units."""

    sigma: np.ndarray  # of the Gaussian noise before the magnitude was taken
    spread: np.ndarray  # of the stored values, which is less than σ near the noise floor
    autocorrelation: np.ndarray  # (7, 7), in plane
    slice_correlation: float  # near 0 for raw noise
    looks_raw: bool = True
    failure: str | None = None  # why the noise could not be told from the signal

    @property
    def warnings(self) -> list[str]:
        """What the user should know about the noise."""
        if self.failure:
            return [f"The scan was returned unchanged: {self.failure}."]
        if not self.looks_raw:
            return [
                "The noise does not look raw. If the scan was denoised or resampled already, "
                "denoise the original instead."
            ]
        return []

    def save(self, path: PathLike) -> Path:
        """Store the estimate for later tasks."""
        fields = attrs.asdict(self, recurse=False)
        arrays = {name: fields.pop(name) for name in ("sigma", "spread", "autocorrelation")}
        return write_archive(path, "noise estimate", arrays, fields)


def load_noise(path: PathLike) -> Noise:
    """The inverse of `Noise.save`."""
    arrays, fields = read_archive(path, "noise estimate")
    fields["failure"] = fields.pop("doubt", fields.get("failure"))  # its name in earlier files
    return Noise(**fields, **arrays)  # type: ignore[arg-type]
