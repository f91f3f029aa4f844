import gzip

import nibabel as nib
import numpy as np
import pytest

from pydra_difusion import InputError
from pydra_difusion.scan.formats import copy_image, on_grid_of, open_image, write_image
from pydra_difusion.scan.source import open_scan
from tests.helpers import save
from tests.scan.formats.test_formats import OBLIQUE, VALUES
from tests.scan.mrtrix import as_mrtrix_sees, fslgrad, mrtrix, needs_mrtrix, table_of

STRIDES = ["1,2,3,4", "-1,-2,3,4", "2,3,4,1", "3,-4,1,2", "-2,4,1,-3", "3,1,-2,-4"]
HEADER = {
    "dim": "2,2,2,2",
    "vox": "1,1,1,nan",
    "layout": "+0,+1,+2,+3",
    "datatype": "UInt8",
    "file": ". 1024",
}


def by_hand(path, *extra, **changes):
    lines = [f"{key}: {value}" for key, value in (HEADER | changes).items() if value]
    header = "\n".join(["mrtrix image", *lines, *extra, "END\n"]).encode("latin-1")
    raw = header.ljust(1024, b"\0") + bytes(range(16))
    path.write_bytes(gzip.compress(raw) if path.suffix == ".gz" else raw)
    return path


@pytest.fixture
def nifti(tmp_path):
    (tmp_path / "in.bval").write_text("0 1000 1000 2000")
    (tmp_path / "in.bvec").write_text("0 1 0.6 0.48\n0 0 0.8 -0.6\n0 0 0 0.64")
    return save(tmp_path / "in.nii", VALUES, OBLIQUE)


@needs_mrtrix
@pytest.mark.parametrize("strides", STRIDES)
@pytest.mark.parametrize("ending", [".mif", ".mif.gz", ".mih"])
def test_strides_gradients_and_keys_go_both_ways(nifti, tmp_path, strides, ending):
    theirs, ours = tmp_path / f"a{ending}", tmp_path / f"b{ending}"
    keys = "-set_property", "Units", "rad: é"
    mrtrix("mrconvert", nifti, theirs, "-strides", strides, *fslgrad(nifti), *keys)
    image = open_image(theirs)
    assert (on_grid_of(image, open_image(nifti)).read() == VALUES).all()
    assert image.metadata["Units"] == "rad: é"
    copy_image(write_image(tmp_path / "between.nii", image.read(), image), ours, image)
    assert open_image(ours).metadata == image.metadata
    facts = "-size", "-spacing", "-strides", "-dwgrad", "-property", "Units"
    assert mrtrix("mrinfo", ours, *facts) == mrtrix("mrinfo", theirs, *facts)
    for found, wanted in zip(as_mrtrix_sees(ours), as_mrtrix_sees(nifti), strict=True):
        np.testing.assert_allclose(found, wanted, atol=1e-4)


@needs_mrtrix
@pytest.mark.parametrize("strides", STRIDES)
def test_a_headers_vectors_are_those_that_mrtrix_exports(nifti, tmp_path, strides):
    mif = tmp_path / "a.mif"
    mrtrix("mrconvert", nifti, mif, "-strides", strides, *fslgrad(nifti))
    mrtrix("mrinfo", mif, "-export_grad_fsl", tmp_path / "x.bvec", tmp_path / "x.bval")
    table = open_scan(mif).gradients
    np.testing.assert_allclose(table.bvecs.T, np.loadtxt(tmp_path / "x.bvec"), atol=1e-5)
    np.testing.assert_allclose(table.bvals, [0, 1000, 1000, 2000])


@needs_mrtrix
@pytest.mark.parametrize(
    "datatype",
    [
        "bit",
        "int8",
        "uint8",
        "int16be",
        "uint16le",
        "int32le",
        "uint32be",
        "int64be",
        "uint64",
        "float32be",
        "float64",
        "cfloat32be",
        "cfloat64",
    ],
)
def test_every_type_and_scaling(tmp_path, datatype):
    values = VALUES % 11 < 4 if datatype == "bit" else VALUES % 100 / 2 + 3
    values = values * np.complex64(1 + 2j) if datatype[0] == "c" else values.astype("f4")
    scaling = ("-scaling", "3,0.5") if "int" in datatype else ()
    nifti, mif = save(tmp_path / "a.nii", values, OBLIQUE), tmp_path / "a.mif"
    mrtrix("mrconvert", nifti, mif, "-datatype", datatype, "-strides", "3,-4,1,2", *scaling)
    assert (on_grid_of(open_image(mif), open_image(nifti)).read() == values).all()
    ours = copy_image(mif, tmp_path / "b.mif")
    assert (as_mrtrix_sees(ours)[0] == as_mrtrix_sees(nifti)[0]).all()


@needs_mrtrix
@pytest.mark.parametrize("axis", range(3))
def test_the_slice_axis_survives_mrconvert(tmp_path, axis):
    made = nib.Nifti1Image(VALUES, OBLIQUE)
    made.header.set_dim_info(slice=axis)
    made.to_filename(tmp_path / "a.nii")
    scan, ours = open_image(tmp_path / "a.nii"), copy_image(tmp_path / "a.nii", tmp_path / "a.mif")
    for strides in STRIDES[:4]:
        mrtrix("mrconvert", ours, tmp_path / "b.mif", "-strides", strides, "-force")
        back = copy_image(tmp_path / "b.mif", tmp_path / "b.nii")
        assert on_grid_of(open_image(back), scan).slice_axis == axis


@needs_mrtrix
def test_short_vectors_scale_b_as_in_mrtrix(tmp_path):
    mif = by_hand(tmp_path / "a.mif", "dw_scheme: 0,0.5,0,2000", "dw_scheme: 1,0,0,2000")
    assert list(open_scan(mif).gradients.bvals) == list(table_of(mif)[:, 3]) == [500, 2000]


@pytest.mark.parametrize(
    ("changes", "axis"),
    [({}, 0), ({"vox": "1,4,1"}, 2), ({"SliceEncodingDirection": "i-", "vox": "1,4,1"}, 1)],
)
def test_slices_follow_the_key_or_else_the_voxels_and_never_the_strides(tmp_path, changes, axis):
    mif = by_hand(tmp_path / "a.mif", layout="+1,+2,+0,+3", **changes)
    assert open_image(mif).slice_axis == axis


@pytest.mark.parametrize(
    ("dim", "layout"), [("2,2,2,2,1", "+1,-2,+3,+0,+4"), ("2,2,2,1,2", "+2,-3,+4,+1,+0")]
)
def test_a_fifth_axis_leaves_one_series(tmp_path, dim, layout):
    plain = open_image(by_hand(tmp_path / "a.mif", layout="+1,-2,+3,+0"))
    five = by_hand(tmp_path / "b.mif", dim=dim, layout=layout)
    for path in (five, copy_image(five, tmp_path / "c.mif")):
        assert (open_image(path).read() == plain.read()).all()
        assert (open_image(path).affine == plain.affine).all()


def test_a_map_loses_only_the_keys_that_have_a_row_for_each_volume(tmp_path):
    rows = ["dw_scheme: 0,0,0,0", "pe_scheme: 0,1,0,0.05", "comments: caf\xe9"] * 2
    image = open_image(by_hand(tmp_path / "a.mif", *rows, layout="+1,+2,+3,+0"))
    written = write_image(tmp_path / "map.mif", image.read()[..., 1], image)
    assert list(open_image(written).metadata) == ["comments"]
    assert written.read_bytes().count(b"comments: caf\xe9\n") == 2


@pytest.mark.parametrize("name", ["a.mif", "a.mif.gz"])
@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"dim": "10,10,10,5000"}, "limit of 4,096 volumes"),
        ({"dim": "2000,2000,2000,100"}, "over the limit"),
        ({"dim": "500,500,500,13"}, "header claims"),
        ({"dim": "2,2,2,3"}, "cut short"),
        ({"dim": "2,2,0,2"}, "has the shape"),
        ({"dim": None}, "0 lines for 'dim'"),
        ({"vox": "1,0,1"}, "voxel size"),
        ({"layout": "+0,+0,+1,+2"}, "layout"),
        ({"datatype": "Float16"}, "datatype"),
        ({"scaling": "0,nan"}, "scaling"),
        ({"scaling": "0,1e300"}, "too large for float32"),
        ({"file": ". 10"}, "inside it"),
        ({"file": ". 99999999999999"}, "header claims"),
        ({"transform": "1,0,0,0"}, "three rows"),
        ({"dw_scheme": "0,0,0,0"}, "1 b-values and .* 2 volumes"),
        ({"dw_scheme": "0,0,x"}, "damaged gradient table"),
        ({"comments": "x" * 2**22}, "4 MB"),
    ],
)
def test_a_bad_header_is_refused_by_its_cause(tmp_path, name, changes, cause):
    with pytest.raises(InputError, match=cause):
        open_scan(by_hand(tmp_path / name, **changes)).load()
