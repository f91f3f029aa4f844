"""What is known of a scan's noise."""

import attrs
import numpy as np

REACH = 3  # voxels; the autocorrelation spans ±REACH
WHITE = np.pad([[1.0]], REACH)


@attrs.frozen(eq=False)
class Noise:
    """Maps are (slice, row, column), in scanner units, and each volume has its level times them."""

    sigma: np.ndarray  # of the Gaussian noise before the magnitude was taken
    magnitude_std: np.ndarray  # of the stored values, which is less than σ near the noise floor
    autocorrelation: np.ndarray  # (7, 7), in plane
    levels: np.ndarray  # one for each volume of the series
    slice_correlation: float = 0  # 0 unless the noise was found to have some
    coils: float = 1  # whose root sum of squares the magnitude is
    coils_in_air: float | None = None
    truncation: float = 0  # the mean loss of values whose fraction the scanner cut off
    given: bool = False  # σ is the user's own
    lowered_by: float = 1  # the first estimate of σ over this one
    #: Of a complex scan, the noise that its magnitude showed, by which its phase is taken out.
    of_magnitude: "Noise | None" = None
    notes: tuple[str, ...] = ()
    #: The spread as it was read in windows, if `spread` follows each voxel's brightness instead.
    smooth_std: np.ndarray | None = None
    failure: str | None = None  # why the noise could not be told from the signal

    @property
    def neighbour_correlations(self) -> list[float]:
        """The correlation with the next row, the next column and the next slice."""
        in_plane = self.autocorrelation[[REACH + 1, REACH], [REACH, REACH + 1]]
        return [*in_plane.tolist(), self.slice_correlation]

    @property
    def warnings(self) -> list[str]:
        """What the user should know about the noise."""
        if self.failure:
            return [f"The scan was returned unchanged: {self.failure}."]
        return list(self.notes)
