"""What is known of a scan's noise."""

from pathlib import Path

import attrs
import numpy as np

from pydra_difusion.support.archive import Arrays, prefixed, read_archive, section, write_archive
from pydra_difusion.support.files import Json, PathLike

REACH = 3  # voxels; the autocorrelation spans ±REACH
_FORMAT_VERSION = 2
WHITE = np.pad([[1.0]], REACH)


@attrs.frozen(eq=False)
class Noise:
    """Maps are (slice, row, column), in scanner units, and each volume has its level times them."""

    sigma: np.ndarray  # of the Gaussian noise before the magnitude was taken
    spread: np.ndarray  # of the stored values, which is less than σ near the noise floor
    autocorrelation: np.ndarray  # (7, 7), in plane
    levels: np.ndarray  # one for each volume of the series
    slice_correlation: float = 0  # 0 unless the noise was found to have some
    coils: float = 1  # whose root sum of squares the magnitude is
    coils_in_air: float | None = None
    truncation: float = 0  # the mean loss of values whose fraction the scanner cut off
    given: bool = False  # σ is the user's own
    lowered_by: float = 1  # the first estimate of σ over this one
    #: (volume, axis, 4): each volume's displacement, if following the head's motion pays.
    motion: np.ndarray | None = None
    #: Of a complex scan, the noise that its magnitude showed, by which its phase is taken out.
    of_magnitude: "Noise | None" = None
    notes: tuple[str, ...] = ()
    #: The spread as it was read in windows, if `spread` follows each voxel's brightness instead.
    smooth_spread: np.ndarray | None = None
    failure: str | None = None  # why the noise could not be told from the signal

    @property
    def colour(self) -> list[float]:
        """The correlation with the next row, the next column and the next slice."""
        in_plane = self.autocorrelation[[REACH + 1, REACH], [REACH, REACH + 1]]
        return [*in_plane.tolist(), self.slice_correlation]

    @property
    def warnings(self) -> list[str]:
        """What the user should know about the noise."""
        if self.failure:
            return [f"The scan was returned unchanged: {self.failure}."]
        return list(self.notes)

    def save(self, path: PathLike) -> Path:
        """Store the estimate for later tasks."""
        return write_archive(path, "noise estimate", *self._stored(), _FORMAT_VERSION)

    def _stored(self) -> tuple[Arrays, Json]:
        fields = attrs.asdict(self, recurse=False)
        arrays = {k: fields.pop(k) for k, v in list(fields.items()) if isinstance(v, np.ndarray)}
        if self.of_magnitude:
            inner, fields["of_magnitude"] = self.of_magnitude._stored()
            arrays |= prefixed("of_magnitude", inner)
        return arrays, fields


def load_noise(path: PathLike, volumes: int) -> Noise:
    """The inverse of `Noise.save`, for a series of so many `volumes`."""
    arrays, fields = read_archive(path, "noise estimate", _FORMAT_VERSION)
    if "doubt" in fields:  # version 1
        fields = {"failure": fields["doubt"], "levels": np.ones(volumes, np.float32)}
    return _from_stored(arrays, fields)


def _from_stored(arrays: Arrays, fields: Json) -> Noise:
    if inner := fields.get("of_magnitude"):
        fields["of_magnitude"] = _from_stored(section(arrays, "of_magnitude"), inner)
    fields["notes"] = tuple(fields.get("notes", ()))
    fields |= {name: array for name, array in arrays.items() if "." not in name}
    return Noise(**fields)
