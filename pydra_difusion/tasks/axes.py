"""A bvec file along the image's own axes, restated by FSL's rule, which the measures follow."""

import attrs

from pydra_difusion.scan.formats import open_image
from pydra_difusion.scan.gradients import Gradients, fsl_to_voxel
from pydra_difusion.scan.source import Source
from pydra_difusion.scan.tables import find_tables, parse_table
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


def along_image_axes(source: Source) -> Gradients:
    """Return a scan's table as FSL would state it, if its file lies along the image's axes."""
    table = source.gradients
    assert table is not None
    assert table.bvecs is not None
    to_file = source.image.bvec_to_stored.T  # undoes the reorientation that reading applied
    return attrs.evolve(table, bvecs=table.bvecs @ to_file @ fsl_to_voxel(source.image.affine))
