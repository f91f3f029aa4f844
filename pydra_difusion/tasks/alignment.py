"""Motion correction of a scan and of its repeat, before any model is fitted."""

from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from pydra_difusion.scan.formats import Image
from pydra_difusion.scan.repeat import open_repeat
from pydra_difusion.scan.source import Source
from pydra_difusion.support.cluster import Needs
from pydra_difusion.support.files import PathLike
from pydra_difusion.tasks.denoising import estimate_noise, load_prepared
from pydra_difusion.tasks.inputs import Content, Series
from pydra_difusion.tasks.measures import SUBJECT, Subject, real_values
from pydra_difusion.tasks.ports import task

if TYPE_CHECKING:
    from pydra_difusion.evaluation.alignment import Alignment


@attrs.frozen
class AlignedScan:
    """The files of a raw scan before and after motion correction."""

    #: The scan as one NIfTI, complex if it has a phase, with its table and sidecar beside it.
    stored: Series
    #: The estimate of its noise and motion.
    noise: Content
    #: Its aligned magnitude, with the rotated table beside it.
    aligned: Series
    #: None if nothing had to be moved.
    alignment: Content | None

    def transforms(self) -> "Alignment | None":
        """Load the `alignment`."""
        from pydra_difusion.evaluation.alignment import load_alignment

        return load_alignment(self.alignment) if self.alignment else None

    def align(self, data: np.ndarray, threads: int) -> np.ndarray:
        """Apply the same correction to another (x, y, z, volume) series."""
        transforms = self.transforms()
        return transforms.apply(data, threads) if transforms else data


def align_scan(
    raw: Subject, stored: Series, noise: PathLike, like: Subject, onto: Subject | None = None
) -> AlignedScan:
    """Correct `stored` for the motion in `noise`, which was estimated from `raw`.

    `like` has the table that the measures use. A repeat is also registered `onto` the first scan.
    """
    from pydra_difusion.evaluation.alignment import Alignment
    from pydra_difusion.evaluation.repeat import registered

    motion = load_prepared(raw.files, noise, raw.b0_threshold).motion
    data = like.read(stored)
    table = like.acquisition.gradients
    with like.stage("Aligning"):
        alignment = Alignment.of(data, motion, like.acquisition.voxel_size, raw.source.slice_axis)
        alignment = alignment.with_shells_joined(data, table, like.threads)
        if onto:
            brain = onto.regions.masks.get("brain", alignment.measured)
            alignment = registered(alignment, data, onto.read(), like.acquisition, brain)
        rotated = table and alignment.rotate(table, like.image.affine)
        aligned = like.write_scan("aligned.nii", alignment.apply(data, like.threads), rotated)
    saved = Content(alignment.save("alignment.safetensors")) if alignment.moves else None
    return AlignedScan(stored, Content(noise), aligned, saved)


def checked_repeat(path: PathLike, scan: Source, b0_threshold: float) -> Image:
    """Open a repeat, and refuse one of another protocol or another head."""
    from pydra_difusion.evaluation.acquisition import Acquisition
    from pydra_difusion.evaluation.repeat import require_same_head

    repeat = open_repeat(path, scan, b0_threshold)
    acquisition = Acquisition(scan.image.affine, scan.gradients)
    require_same_head(path, real_values(scan.image), real_values(repeat), acquisition)
    return repeat


def prepare_repeat(
    dwi: Series,
    repeat: Series,
    scan: AlignedScan,
    regions: Content,
    coils: float | str,
    **options: Any,
) -> AlignedScan:
    """Copy a repeat under the scan's header and table, estimate its noise, and register it.

    Parameters
    ----------
    dwi : file
        The first scan's magnitude, from PrepareEvaluation.
    repeat : file
        A second acquisition.
    """
    magnitude = Subject(dwi, **options)
    first = magnitude.open(scan.stored)
    image = checked_repeat(repeat, first.source, first.b0_threshold)
    stored = first.write_scan("repeat.nii", image.read())
    noise, _ = estimate_noise(stored, coils=coils, **options)
    return align_scan(
        first.open(stored), stored, noise, magnitude, first.open(scan.aligned, regions)
    )


PrepareRepeat = Needs(memory_factor=2.5)(
    task(prepare_repeat, "PrepareRepeat", SUBJECT, prepared="The repeat and its alignment.")
)
