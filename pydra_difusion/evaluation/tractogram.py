"""TrackVis files that carry coherence, and overlay the scan in a viewer."""

from collections.abc import Sequence
from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel.streamlines import Field, Tractogram, TrkFile

from pydra_difusion.evaluation.fbc import Coherence
from pydra_difusion.scan.formats import Image
from pydra_difusion.support.files import PathLike, atomic_write


def write_tractogram(
    path: PathLike, streamlines: Sequence[np.ndarray], fbc: Coherence, scan: Image, cleaned: bool
) -> Path:
    """Write the scored `streamlines` (in scanner millimetres), or those that cleaning keeps."""
    chosen = np.flatnonzero(fbc.kept | (not cleaned))
    tractogram = Tractogram(
        [streamlines[fbc.scored[i]] for i in chosen],
        {"rfbc": fbc.relative[chosen, None]} if len(chosen) else None,
        {"fbc": [fbc.local[i][:, None] for i in chosen]} if len(chosen) else None,
        affine_to_rasmm=np.eye(4),
    )
    header = {
        Field.VOXEL_TO_RASMM: scan.affine,
        Field.VOXEL_SIZES: nib.affines.voxel_sizes(scan.affine),
        Field.DIMENSIONS: scan.shape[:3],
        Field.VOXEL_ORDER: "".join(nib.aff2axcodes(scan.affine)),
    }
    with atomic_write(path) as partial, partial.open("wb") as stream:
        TrkFile(tractogram, header).save(stream)
    return Path(path).absolute()
