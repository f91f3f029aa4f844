import gzip

import nrrd
import numpy as np
import pytest

from pydra_difusion import InputError
from pydra_difusion.scan.formats import copy_image, open_image, write_image
from pydra_difusion.scan.source import open_scan
from tests.helpers import save
from tests.scan.formats.test_formats import OBLIQUE, VALUES

LPS = np.diag([-1, -1, 1]) @ OBLIQUE[:3]
#: The measurement frame below takes x to posterior, y to superior and z to left.
TABLE = [[0, 0, 0, 0], [0, -1, 0, 2000], [0, 0, 1, 500], [-0.8, -0.6, 0, 2000]]


def by_pynrrd(path, axis=3, dtype="<i2", **changes):
    directions, kinds = list(LPS[:, :3].T), ["domain"] * 3
    directions.insert(axis, np.full(3, np.nan))
    kinds.insert(axis, "list")
    vectors = ["0 0 0", "1 0 0", "0   0.5   0", "0.6 0 0.8"]
    header = {
        "space": "left-posterior-superior",
        "space directions": np.array(directions),
        "space origin": LPS[:, 3],
        "kinds": kinds,
        "measurement frame": np.array([[0.0, 1, 0], [0, 0, 1], [1, 0, 0]]),
        "modality": "DWMRI",
        "DWMRI_b-value": "2000",
        **{f"DWMRI_gradient_{n:04d}": vector for n, vector in enumerate(vectors)},
        "DICOM_0018_0081_EchoTime": "93",
    }
    header = {key: value for key, value in (header | changes).items() if value is not None}
    nrrd.write(str(path), np.moveaxis(VALUES, 3, axis).astype(dtype), header)
    return path


@pytest.mark.parametrize("name", ["a.nrrd", "a.nhdr"])
@pytest.mark.parametrize(
    ("axis", "dtype", "encoding"), [(0, "<i2", "gzip"), (3, ">f8", "raw"), (2, "<u2", "raw")]
)
def test_pynrrd_agrees_both_ways(tmp_path, name, axis, dtype, encoding):
    image = open_image(by_pynrrd(tmp_path / name, axis, dtype, encoding=encoding))
    assert (image.read() == VALUES).all()
    np.testing.assert_allclose(image.affine, OBLIQUE)
    np.testing.assert_allclose(image.scanner_table, TABLE, atol=1e-9)
    data, before = nrrd.read(str(image.path))
    written, after = nrrd.read(str(copy_image(image.path, tmp_path / f"b{name}")))
    assert (written == data).all()
    for key in before.keys() - {"type", "endian", "encoding", "data file"}:
        np.testing.assert_array_equal(after[key], before[key])


@pytest.mark.parametrize(
    "name", [b"space origin", b"space directions", b"measurement frame", b"sizes", b"kinds"]
)
def test_a_fields_name_may_lack_its_spaces_and_have_capitals(tmp_path, name):
    usual, other = by_pynrrd(tmp_path / "a.nrrd"), tmp_path / "b.nrrd"
    other.write_bytes(usual.read_bytes().replace(name, name.title().replace(b" ", b""), 1))
    expected, found = open_image(usual), open_image(other)
    assert (found.read() == expected.read()).all()
    assert (found.affine == expected.affine).all()
    assert (found.scanner_table == expected.scanner_table).all()


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        (b"type: int16", b"type: half", "its type is 'half'"),
        (b"type: int16", b"type: block", "damaged header"),
        (b"endian: little", b"endian: middle", "endian"),
        (b"endian: little\n", b"", "endian"),
    ],
)
def test_an_unknown_type_or_byte_order_is_refused(tmp_path, old, new, cause):
    path = by_pynrrd(tmp_path / "a.nrrd")
    path.write_bytes(path.read_bytes().replace(old, new, 1))
    with pytest.raises(InputError, match=cause):
        open_image(path)


def test_the_table_goes_through_mif_and_back(tmp_path):
    mif = copy_image(by_pynrrd(tmp_path / "a.nrrd"), tmp_path / "a.mif")
    back = open_image(copy_image(mif, tmp_path / "b.nrrd"))
    np.testing.assert_allclose(back.scanner_table, TABLE, atol=1e-9)


def test_another_table_is_written_in_the_headers_own_frame(tmp_path):
    image, table = open_image(by_pynrrd(tmp_path / "a.nrrd")), np.array(TABLE[::-1])
    written = open_image(write_image(tmp_path / "b.nrrd", VALUES, image, table))
    np.testing.assert_allclose(written.scanner_table, table, atol=1e-9)


def test_the_scaling_of_dcm2niix_is_applied_and_keeps_zeros(tmp_path):
    ends = {"oldmin": round(-32768 / 0.7, 8), "oldmax": round(32767 / 0.7, 8)}
    image = open_image(by_pynrrd(tmp_path / "a.nrrd", **ends))
    np.testing.assert_allclose(image.read(), VALUES / 0.7, rtol=1e-6, atol=0)


@pytest.mark.parametrize(("encoding", "pack"), [("raw", bytes), ("gzip", gzip.compress)])
def test_a_header_may_point_at_the_end_of_a_nifti(tmp_path, encoding, pack):
    path = by_pynrrd(tmp_path / "a.nhdr", dtype="<f4", encoding=encoding)
    (voxels,) = tmp_path.glob("a.raw*")
    voxels.write_bytes(pack(save(tmp_path / "a.nii", VALUES).read_bytes()))
    path.write_text(path.read_text().replace("encoding", "byteskip: -1\nencoding"))
    assert (open_image(path).read() == VALUES).all()


def test_repeats_and_vectors_longer_than_one(tmp_path):
    changes = {"DWMRI_NEX_0000": 2, "DWMRI_gradient_0001": None}
    changes |= {"DWMRI_gradient_0002": "1 0 1", "DWMRI_gradient_0003": "1 0 0"}
    table = open_scan(by_pynrrd(tmp_path / "a.nrrd", **changes)).gradients
    assert list(table.bvals) == [0, 0, 2000, 1000]


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"space": None}, "how it lies"),
        ({"encoding": "bzip2"}, "encoding"),
        ({"space directions": None}, "lacks the field"),
        ({"measurement frame": np.zeros((3, 3))}, "span space"),
        ({"DWMRI_gradient_0001": None}, "DWMRI_gradient_0001 is missing"),
        ({"DWMRI_gradient_0003": None}, "3 b-values"),
        ({"DWMRI_b-value": None}, "no DWMRI_b-value"),
        ({"DWMRI_B-matrix_0000": "0 0 0 0 0 0"}, "B-matrices"),
    ],
)
def test_a_bad_header_is_refused_by_its_cause(tmp_path, changes, cause):
    with pytest.raises(InputError, match=cause):
        open_scan(by_pynrrd(tmp_path / "a.nrrd", **changes))


def test_the_trace_images_of_dcm2niix_have_their_b_values_and_keep_their_lines(tmp_path):
    traces = {"DWMRI_gradient_0002": "isotropic b=500", "DWMRI_gradient_0003": "isotropic"}
    path = by_pynrrd(tmp_path / "a.nrrd", **traces)
    wanted = [*TABLE[:2], [0, 0, 0, 500], [0, 0, 0, 2000]]
    for image in (path, copy_image(path, tmp_path / "b.nrrd")):
        np.testing.assert_allclose(open_image(image).scanner_table, wanted, atol=1e-9)


@pytest.mark.parametrize("kind", ["2D", "3D"])
def test_the_kind_of_acquisition_is_read_from_its_dicom_key(tmp_path, kind):
    path = by_pynrrd(tmp_path / "a.nrrd", DICOM_0018_0023_MRAcquisitionType=kind)
    assert open_scan(path).is_3d == (kind == "3D")
