"""A bvec file along the image's own axes, restated by FSL's rule, which the measures follow."""

from pathlib import Path

import attrs

from pydra_difusion.scan.formats import open_image
from pydra_difusion.scan.gradients import fsl_to_voxel
from pydra_difusion.scan.source import open_scan
from pydra_difusion.scan.tables import find_tables, parse_table, write_gradients
from pydra_difusion.support.defaults import B0_THRESHOLD
from pydra_difusion.support.errors import InputError
from pydra_difusion.support.files import PathLike


def require_bvec_file(dwi: PathLike, bval: PathLike | None, bvec: PathLike | None) -> None:
    """Refuse a scan with no directions, or whose table settles its own axes."""
    image = open_image(dwi)
    hint = "Leave bvec_axes out"
    if not (bval or bvec) and image.scanner_table is not None:
        raise InputError(dwi, "has its directions in its header, which settles their axes", hint)
    _, found = find_tables(dwi, bval, bvec)
    if found is None:
        raise InputError(dwi, "has no bvec file to read along its axes", hint)
    if parse_table(found, image.shape[3]).shape == (image.shape[3], 4):
        raise InputError(found, "is MRtrix's table, which is along the scanner's axes", hint)


def restate_table(
    dwi: PathLike,
    bval: PathLike | None = None,
    bvec: PathLike | None = None,
    b0_threshold: float = B0_THRESHOLD,
) -> list[Path]:
    """Write FSL's bval and bvec for a table that lies along the image's axes."""
    source = open_scan(dwi, bval, bvec, b0_threshold=b0_threshold, lone_volume=True)
    table = source.gradients
    assert table is not None
    assert table.bvecs is not None
    to_file = source.image.bvec_to_stored.T  # undoes the reorientation that each reading applies
    along_fsl = table.bvecs @ to_file @ fsl_to_voxel(source.image.affine)
    restated = attrs.evolve(table, bvecs=along_fsl @ to_file)
    return write_gradients("fsl.nii", restated)
