"""The output's name picks its format, and the gradients follow it."""

import numpy as np
import pytest

from pydra_difusion.scan.formats import on_grid_of, open_image
from pydra_difusion.scan.source import open_scan
from pydra_difusion.scan.tables import beside
from tests.cli.test_input_formats import converted
from tests.helpers import gain_db, phantom, save, sidecar
from tests.scan.mrtrix import fslgrad, mrtrix, needs_mrtrix, table_of


@needs_mrtrix
def test_a_mif_goes_from_mrconvert_through_us_into_dwi2tensor(difusion, dwi, tiny, tmp_path):
    raw, out, noise, clean = (tmp_path / f"{n}.mif" for n in ("raw", "out", "noise", "clean"))
    options = "-strides", "3,-4,2,1", *fslgrad(dwi.with_name("dwi"))
    mrtrix("mrconvert", dwi, raw, *options, "-set_property", "PhaseEncodingDirection", "j-")
    mrtrix("mrconvert", save(tmp_path / "clean.nii", phantom().clean), clean, *options)
    difusion("denoise", raw, out, "-noise", noise, *tiny).succeeded()

    facts = "-strides", "-transform", "-dwgrad", "-petable"
    assert mrtrix("mrinfo", out, *facts) == mrtrix("mrinfo", raw, *facts)
    assert mrtrix("mrinfo", noise, "-size") == "24 28 10"

    def tensors(series):
        mrtrix("dwi2tensor", series, fitted := series.with_suffix(".tensor.nii"))
        return on_grid_of(open_image(fitted), open_image(dwi)).read()[phantom().brain]

    truth = tensors(clean)
    before, after = (np.median(abs(tensors(series) - truth)) for series in (raw, out))
    assert after < before


@needs_mrtrix
def test_a_table_in_files_enters_the_header_as_mrtrix_reads_it(difusion, dwi, tiny, tmp_path):
    vectors = np.loadtxt(beside(dwi, ".bvec"))
    vectors[:, 1:4] *= 0.5
    np.savetxt(beside(dwi, ".bvec"), vectors)
    difusion("denoise", dwi, tmp_path / "out.mif.gz", *tiny).succeeded()
    wanted = table_of(dwi, *fslgrad(dwi.with_name("dwi")))
    np.testing.assert_allclose(table_of(tmp_path / "out.mif.gz"), wanted, atol=1e-5)


@pytest.mark.parametrize(("name", "files"), [("o.nrrd", 2), ("o.hdr", 5)])
def test_the_table_is_in_the_header_or_beside_it(difusion, tiny, tmp_path, name, files):
    out = tmp_path / "out" / name
    difusion("denoise", converted(tmp_path / "a.mif"), out, *tiny).succeeded()
    result = open_scan(out)
    np.testing.assert_allclose(result.gradients.bvecs, phantom().gradients.bvecs, atol=1e-6)
    assert gain_db(phantom(), result.image.read()) > 1
    assert (len(list(out.parent.iterdir())), sidecar(out)["input"]["file"]) == (files, "a.mif")


def test_a_trace_image_does_not_become_a_b0_in_nrrd(difusion, dwi, tiny, tmp_path):
    vectors = np.loadtxt(beside(dwi, ".bvec"))
    vectors[:, -1] = 0
    np.savetxt(beside(dwi, ".bvec"), vectors)
    difusion("denoise", dwi, tmp_path / "out.nrrd", *tiny).succeeded()
    assert open_scan(tmp_path / "out.nrrd").gradients.derived[-1]


def test_both_files_of_an_output_are_checked(difusion, tiny, tmp_path):
    header = converted(tmp_path / "a.nhdr")
    voxels = header.with_suffix(".raw").rename(tmp_path / "b.raw")
    header.write_text(header.read_text().replace("a.raw", "b.raw"))
    difusion("denoise", header, tmp_path / "b.nhdr", "--force").refused(voxels, "is an input")
    (tmp_path / "c.img").touch()
    difusion("denoise", header, tmp_path / "c.hdr").refused("c.img", "exists already")
