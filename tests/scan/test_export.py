"""A table in files means the same after it has gone into any format."""

import attrs
import numpy as np
import pytest

from pydra_difusion.scan.export import Export
from pydra_difusion.scan.formats import copy_image
from pydra_difusion.scan.gradients import fsl_to_world
from pydra_difusion.scan.source import ScanFiles, open_scan
from pydra_difusion.tasks.axes import along_image_axes
from tests.helpers import save
from tests.scan.formats.test_formats import OBLIQUE, VALUES
from tests.scan.formats.test_mif import by_hand

BVECS = np.array([[0, 0, 0], [0.48, -0.6, 0.64]])
#: Header axes along the scanner's y, z and x, which are right-handed, so FSL's x is −y.
TRANSFORM = ["transform: 0,0,1,0", "transform: 1,0,0,0", "transform: 0,1,0,0"]
IN_SCANNER = [0.64, -0.48, -0.6]
LAYOUTS = ["+0,+1,+2,+3", "-0,+1,+2,+3", "-0,-1,+2,+3", "+2,-0,+1,+3", "+1,+0,+3,+2"]


def exported(dwi, target):
    plan = Export.plan(target, ScanFiles(dwi), open_scan(dwi))
    return plan.write(copy_image(dwi, dwi.with_name("denoised.nii")))


def mif_with_files(folder, layout):
    np.savetxt(folder / "a.bval", [0, 1000])
    np.savetxt(folder / "a.bvec", BVECS.T)
    return by_hand(folder / "a.mif", *TRANSFORM, layout=layout)


def direction(source):
    return fsl_to_world(source.image.affine) @ source.gradients.bvecs[1]


@pytest.mark.parametrize("name", ["b.mif", "b.nrrd", "b.nhdr"])
def test_shells_in_the_lengths_of_vectors_get_their_b_values(tmp_path, name):
    (tmp_path / "a.bval").write_text("0 2000 2000 2000")
    (tmp_path / "a.bvec").write_text("0 1 0 0\n0 0 0.5 0\n0 0 0 0.70710678")
    out = exported(save(tmp_path / "a.nii", VALUES, OBLIQUE), tmp_path / name)
    assert open_scan(out).gradients.bvals == pytest.approx([0, 2000, 500, 1000])


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_bvec_lies_along_a_mifs_transform_whatever_its_strides(tmp_path, layout):
    source = open_scan(mif_with_files(tmp_path, layout))
    assert direction(source) == pytest.approx(IN_SCANNER)
    assert any("3.0.5" in note for note in source.gradients.notes) == (layout in LAYOUTS[2:])


@pytest.mark.parametrize("name", ["b.nii", "b.mif", "b.nrrd"])
@pytest.mark.parametrize("layout", LAYOUTS[2:])
def test_a_bvec_that_would_not_fit_the_output_is_restated(tmp_path, layout, name):
    out = exported(mif_with_files(tmp_path, layout), tmp_path / name)
    assert direction(open_scan(out)) == pytest.approx(IN_SCANNER)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_bvec_along_the_image_axes_follows_the_strides(tmp_path, layout):
    source = open_scan(mif_with_files(tmp_path, layout))
    source = attrs.evolve(source, gradients=along_image_axes(source))
    assert direction(source) == pytest.approx(source.image.affine[:3, :3] @ BVECS[1])
