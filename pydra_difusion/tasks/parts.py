"""Complex scans as the evaluation and the reports need them: in one file, and as a magnitude."""

from fileformats.generic import File

from pydra_difusion.scan.formats import open_image, write_image
from pydra_difusion.scan.source import ScanFiles
from pydra_difusion.scan.tables import write_gradients
from pydra_difusion.support.defaults import B0_THRESHOLD
from pydra_difusion.support.version import CODE_VERSION
from pydra_difusion.tasks.inputs import Content, Series
from pydra_difusion.tasks.ports import task


def join_parts(
    dwi: Series,
    bval: Content | None = None,
    bvec: Content | None = None,
    phase: Series | None = None,
    imaginary: Content | None = None,
    b0_threshold: float = B0_THRESHOLD,
    code_version: str = CODE_VERSION,
) -> tuple[File, File]:
    """A scan as one file and as its magnitude, each with its gradients beside it."""
    source = ScanFiles(dwi, bval, bvec, phase=phase, imaginary=imaginary).open(b0_threshold)
    scan, written = source.load(), []
    joined = scan.data if scan.complex_data is None else scan.complex_data
    for name, values in (("joined.nii", joined), ("magnitude.nii", scan.data)):
        written.append(write_image(name, values, source.image))
        if source.gradients:
            write_gradients(name, source.gradients)
    return written[0], written[1]


def take_magnitude(image: Content, code_version: str = CODE_VERSION) -> File:
    """The magnitude of a series, which may be complex."""
    series = open_image(image)
    return write_image("magnitude.nii", abs(series.read()), series)


JoinParts = task(join_parts, "JoinParts", joined="The complex series.", magnitude="Its magnitude.")
TakeMagnitude = task(take_magnitude, "TakeMagnitude", magnitude="The magnitude.")
