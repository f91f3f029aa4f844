"""Bringing a scan, its repeat and every arm's results to one place, before anything is fitted."""

from fileformats.generic import File

from pydra_difusion.scan.formats import Image, on_grid_of, open_image, write_image
from pydra_difusion.scan.repeat import open_repeat
from pydra_difusion.scan.source import ScanFiles, Source, open_scan
from pydra_difusion.scan.tables import write_gradients
from pydra_difusion.settings import EvaluationSettings, Runtime, Settings
from pydra_difusion.support.cluster import Needs
from pydra_difusion.support.defaults import B0_THRESHOLD
from pydra_difusion.support.files import PathLike
from pydra_difusion.support.version import CODE_VERSION
from pydra_difusion.tasks.denoising import load_prepared
from pydra_difusion.tasks.inputs import Content, Series
from pydra_difusion.tasks.measures import Subject, measuring, real_values
from pydra_difusion.tasks.ports import task


def align_scan(
    dwi: Series,
    noise: Content,
    onto: Series | None = None,
    regions: Content | None = None,
    bval: Content | None = None,
    bvec: Content | None = None,
    metadata: Content | None = None,
    b0_threshold: float = B0_THRESHOLD,
    runtime: Runtime = Runtime(),
    code_version: str = CODE_VERSION,
) -> tuple[File, File | None]:
    """Correct a raw scan for the motion that was measured with its noise.

    Parameters
    ----------
    onto : file, optional
        The aligned scan of which dwi is the repeat, and to which it is then registered.
    """
    from pydra_difusion.evaluation.alignment import Alignment
    from pydra_difusion.evaluation.repeat import registered

    files = ScanFiles(dwi, bval, bvec, metadata=metadata)
    scan = load_prepared(files, noise, Settings(b0_threshold=b0_threshold))
    motion, slice_axis = scan.motion, scan.stack.scan.slice_axis
    del scan
    subject = Subject(dwi, bval, bvec, b0_threshold, regions, runtime)
    data, acquisition, table = subject.read(), subject.acquisition, subject.acquisition.gradients
    with measuring("Aligning", runtime) as threads:
        alignment = Alignment.of(data, motion, acquisition.voxel_size, slice_axis)
        alignment = alignment.with_shells_joined(data, table, threads)
        if onto:
            brain = subject.regions.masks.get("brain", alignment.measured)
            alignment = registered(alignment, data, subject.read(onto), acquisition, brain)
        aligned = write_image("aligned.nii", alignment.apply(data, threads), subject.image)
    if table:
        write_gradients(aligned, alignment.rotate(table, subject.image.affine))
    return aligned, alignment.save("alignment.safetensors") if alignment.moves else None


def align_series(
    image: Content,
    alignment: Content,
    dwi: Series,
    fold: int | None = None,
    b0_threshold: float = B0_THRESHOLD,
    evaluation: EvaluationSettings = EvaluationSettings(),
    runtime: Runtime = Runtime(),
    code_version: str = CODE_VERSION,
) -> File:
    """Give an arm's result the alignment of the raw scan.

    Parameters
    ----------
    alignment : file
        From AlignScan.
    fold : int, optional
        The fold of the directions of dwi that image lacks.
    """
    from pydra_difusion.evaluation.alignment import load_alignment
    from pydra_difusion.evaluation.model_fit import shown_volumes

    subject, moves = Subject(dwi, None, None, b0_threshold), load_alignment(alignment)
    if fold is not None:
        moves = moves.select(shown_volumes(subject.acquisition, evaluation, fold))
    data = real_values(on_grid_of(open_image(image), subject.image))
    with measuring("Aligning", runtime) as threads:
        return write_image("aligned.nii", moves.apply(data, threads), subject.image)


def checked_repeat(path: PathLike, scan: Source, b0_threshold: float) -> Image:
    """A repeat, unless it is of another protocol or another head."""
    from pydra_difusion.evaluation.acquisition import Acquisition
    from pydra_difusion.evaluation.repeat import require_same_head

    repeat = open_repeat(path, scan, b0_threshold)
    acquisition = Acquisition(scan.image.affine, scan.gradients)
    require_same_head(path, real_values(scan.image), real_values(repeat), acquisition)
    return repeat


def copy_repeat(
    dwi: Series,
    repeat: Series,
    bval: Content | None = None,
    bvec: Content | None = None,
    b0_threshold: float = B0_THRESHOLD,
    code_version: str = CODE_VERSION,
) -> File:
    """A repeat with the header and the gradients of the scan, once it is known to match them.

    Parameters
    ----------
    repeat : file
        A second acquisition.
    """
    scan = open_scan(dwi, bval, bvec, b0_threshold=b0_threshold, lone_volume=True)
    copied = write_image(
        "repeat.nii", checked_repeat(repeat, scan, b0_threshold).read(), scan.image
    )
    if scan.gradients:
        write_gradients(copied, scan.gradients)
    return copied


_TWO_COPIES = Needs(memory_factor=2.5)
AlignScan = _TWO_COPIES(
    task(
        align_scan,
        "AlignScan",
        aligned="Its magnitude, aligned, with the rotated gradients beside it.",
        alignment="For AlignSeries; none if nothing had to be moved.",
    )
)
AlignSeries = _TWO_COPIES(task(align_series, "AlignSeries", aligned="The aligned series."))
CopyRepeat = task(copy_repeat, "CopyRepeat", copied="The copy.")
