"""Scans that are not NIfTI files, through the commands."""

import nibabel as nib
import numpy as np
import pytest

from pydra_difusion.scan.formats import copy_image, on_grid_of, open_image, write_image
from pydra_difusion.scan.gradients import fsl_to_world
from pydra_difusion.scan.source import open_scan
from tests.helpers import gain_db, load, phantom
from tests.scan.mrtrix import fslgrad, mrtrix, needs_mrtrix, table_of


def converted(path, scan=None):
    """The phantom, with its table in the header if the format has a place for one."""
    scan = scan or phantom()
    vectors = scan.gradients.bvecs @ fsl_to_world(scan.affine).T
    return write_image(path, scan.noisy, scan.affine, np.c_[vectors, scan.gradients.bvals])


@needs_mrtrix
def test_other_strides_leave_values_and_gradients_in_their_places(difusion, dwi, tiny, tmp_path):
    mif, mask, out = tmp_path / "a.mif", tmp_path / "mask.mif", tmp_path / "out.nii"
    mrtrix("mrconvert", dwi, mif, "-strides", "3,-4,2,1", *fslgrad(dwi.with_name("dwi")))
    write_image(mask, phantom().brain, phantom().affine)
    difusion("denoise", mif, out, "-mask", mask, *tiny).succeeded()
    result = on_grid_of(open_image(out), open_image(dwi)).read()
    assert gain_db(phantom(), result) > 1
    assert (result == phantom().noisy)[~phantom().brain].all()
    np.testing.assert_allclose(table_of(out, *fslgrad(out)), table_of(mif), atol=1e-5)


def test_tables_that_would_be_written_are_outputs_like_any_other(difusion, tiny, tmp_path):
    mif = converted(tmp_path / "a.mif")
    (tmp_path / "out.bval").touch()
    difusion("denoise", mif, tmp_path / "out.nii", *tiny).refused("out.bval", "exists already")


def test_the_second_file_is_named_hashed_and_never_replaced(difusion, tiny, tmp_path):
    header, voxels, out = converted(tmp_path / "a.nhdr"), tmp_path / "b.nii", tmp_path / "out.nii"
    header.with_suffix(".raw").rename(voxels)
    header.write_text(header.read_text().replace("a.raw", voxels.name))
    difusion("denoise", header, voxels, "--force", *tiny).refused(voxels, "is an input")
    line = "denoise", header, out, "--force", "-w", tmp_path / "work", *tiny[:2]
    assert f"together with {voxels}" in difusion(*line).succeeded().out
    before = load(out)
    voxels.write_bytes((np.fromfile(voxels, "f4") * 2).tobytes())
    difusion(*line).succeeded()
    assert load(out).mean() == pytest.approx(2 * before.mean(), rel=0.01)


def test_train_and_evaluate_take_them(difusion, tiny, tmp_path):
    scan = phantom(6, (20, 22, 6))
    mif, model, out = (
        converted(tmp_path / "a.mif", scan),
        tmp_path / "m.safetensors",
        tmp_path / "out",
    )
    difusion("train", mif, converted(tmp_path / "b.nrrd", scan), "--out", model, *tiny).succeeded()
    turned = nib.Nifti1Image(scan.clean, scan.affine).as_reoriented([[2, -1], [0, 1], [1, 1]])
    turned.to_filename(tmp_path / "clean.nii")
    clean = copy_image(tmp_path / "clean.nii", tmp_path / "clean.mgz")
    options = "--model", model, "--reference", clean, "--denoised", f"truth={clean}"
    difusion("evaluate", mif, "--out", out, *options, *tiny).succeeded()
    table = open_scan(out / "denoised.nii.gz").gradients
    np.testing.assert_allclose(table.bvecs, scan.gradients.bvecs, atol=1e-6)
