"""What every format owes, and the particulars of pairs and MGH."""

import gzip
import itertools

import nibabel as nib
import numpy as np
import pytest

from pydra_difusion import InputError
from pydra_difusion.scan.formats import (
    ENDINGS,
    copy_image,
    files_read,
    files_written,
    on_grid_of,
    open_image,
    stem,
    write_image,
)
from pydra_difusion.scan.source import read_mask
from pydra_difusion.tasks.inputs import Content, Series
from tests.helpers import save

VALUES = np.arange(3 * 5 * 7 * 4, dtype="f4").reshape(3, 5, 7, 4)
OBLIQUE = nib.affines.from_matvec(
    nib.eulerangles.euler2mat(0.3, 1.2, 0.1) * (-2, 2.5, 3), (11, -22, 33)
)


@pytest.mark.parametrize("ending", [*ENDINGS, ".MIF.GZ", ".HDR"])
def test_every_format_comes_back_through_nifti_as_it_was(tmp_path, ending):
    scan = open_image(write_image(tmp_path / f"é a{ending}", VALUES, OBLIQUE))
    assert stem(scan.path) == tmp_path / "é a"
    assert {*files_read(scan.path)} == {*files_written(scan.path)} == {*tmp_path.iterdir()}
    for data in (VALUES, VALUES[..., :2], VALUES[..., 0], VALUES[..., 0] > 50):
        between = write_image(tmp_path / "between.nii", data, scan)
        back = on_grid_of(open_image(copy_image(between, tmp_path / f"b{ending}", scan)), scan)
        assert (back.read().squeeze() == data).all()
        np.testing.assert_allclose(back.affine, OBLIQUE, atol=1e-4)


@pytest.mark.parametrize("ending", [".nii", ".hdr", ".mif", ".mif.gz", ".nrrd", ".nhdr"])
def test_complex_values_are_written_and_read(tmp_path, ending):
    values = VALUES * np.complex64(1 - 2j)
    source = write_image(tmp_path / "source.nii", values, OBLIQUE)
    image = open_image(copy_image(source, tmp_path / f"a{ending}"))
    assert (image.is_complex, image.read().dtype) == (True, np.complex64)
    assert (image.read() == values).all()
    real = open_image(write_image(tmp_path / f"b{ending}", VALUES, image))
    assert not real.is_complex
    assert (real.read() == VALUES).all()


def test_mgh_has_no_complex_values(tmp_path):
    with pytest.raises(InputError, match="no complex values"):
        write_image(tmp_path / "a.mgz", VALUES * 1j, OBLIQUE)


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        (nib.Nifti1Pair, "a.hdr"),
        (nib.Nifti2Pair, "a.img"),
        (nib.Nifti1Pair, "a.img.gz"),
        (nib.Spm2AnalyzeImage, "a.hdr"),
        (nib.MGHImage, "a.mgz"),
        (nib.MGHImage, "a.mgh"),
    ],
)
def test_nibabel_agrees_both_ways(tmp_path, kind, name):
    values = VALUES.astype("i2")
    values[0, 0, 0, 0] = np.frombuffer(b"\x1f\x8b", "i2")[0]  # gzip's signature
    kind(values, OBLIQUE).to_filename(tmp_path / name)
    (tmp_path / "a.mat").unlink(missing_ok=True)
    image, theirs = open_image(tmp_path / name), nib.load(tmp_path / name)
    ours = nib.load(write_image(tmp_path / f"b{name}", image.read(), image))
    assert (ours.get_fdata() == values).all()
    np.testing.assert_allclose(ours.affine, theirs.affine, atol=1e-4)


def test_an_mgh_keeps_its_timings(tmp_path):
    made = nib.MGHImage(VALUES, OBLIQUE)
    made.header["tr"], made.header["te"] = 8000, 90
    made.to_filename(tmp_path / "a.mgz")
    header = nib.load(copy_image(tmp_path / "a.mgz", tmp_path / "b.mgz")).header
    assert (header["tr"], header["te"]) == (8000, 90)


def test_an_orientation_in_a_mat_file_is_not_passed_over(tmp_path):
    nib.Spm2AnalyzeImage(VALUES, OBLIQUE).to_filename(tmp_path / "a.hdr")
    with pytest.raises(InputError, match=r"a\.mat"):
        open_image(tmp_path / "a.hdr")


@pytest.mark.parametrize("name", ["a.hdr", "a.img", "a.nhdr", "a.mih"])
def test_a_second_file_is_a_companion_and_is_missed_by_name(tmp_path, name):
    path = write_image(tmp_path / name, VALUES, OBLIQUE)
    (second,) = {*tmp_path.iterdir()} - {path}
    assert Content(path).companions == Series(path).companions == [second]
    second.unlink()
    with pytest.raises(InputError, match=f"{second.name}: does not exist.*{name}"):
        open_image(path)


@pytest.mark.parametrize(("name", "own"), [("a.nhdr", "a.raw"), ("a.mih", "a.dat")])
def test_a_header_names_no_file_outside_its_folder(tmp_path, name, own):
    path = write_image(tmp_path / "in" / name, VALUES, OBLIQUE)
    header, outside = path.read_text(), path.with_name(own).rename(tmp_path / own)
    for named in (f"../{own}", str(outside)):
        path.write_text(header.replace(own, named))
        with pytest.raises(InputError, match="outside its folder"):
            open_image(path)
        assert Content(path).companions == []


def test_a_mask_is_reoriented_from_all_48_orders_of_its_axes(tmp_path):
    scan, mask = open_image(save(tmp_path / "a.nii", VALUES, OBLIQUE)), VALUES[..., 0] % 11 < 4
    for axes in itertools.permutations(range(3)):
        for signs in itertools.product((1, -1), repeat=3):
            turned = nib.Nifti1Image(mask.astype("u1"), OBLIQUE).as_reoriented(np.c_[axes, signs])
            turned.to_filename(tmp_path / "mask.nii")
            assert (read_mask(tmp_path / "mask.nii", scan) == mask).all()
    save(tmp_path / "mask.nii", mask.astype("u1"), OBLIQUE * (-1, 1, 1, 1))
    with pytest.raises(InputError, match="elsewhere in space"):
        read_mask(tmp_path / "mask.nii", scan)


def test_dicom_gets_one_line_that_names_dcm2niix(difusion, tmp_path):
    (folder := tmp_path / "series").mkdir()
    (folder / "IM0001").write_bytes(bytes(128) + b"DICM" + bytes(500))
    for given in (folder, folder / "IM0001"):
        difusion("denoise", given, tmp_path / "out.nii").refused(given, "DICOM", "dcm2niix")


@pytest.mark.parametrize("footer", [2**20, 2**22 + 20])
def test_an_mgz_is_checked_to_its_end_and_keeps_its_whole_footer(tmp_path, footer):
    raw = nib.MGHImage(VALUES, OBLIQUE).to_bytes() + bytes(footer) + b"last tag"
    packed, path = bytearray(gzip.compress(raw, 1)), tmp_path / "a.mgz"
    path.write_bytes(packed)
    assert copy_image(path, tmp_path / "b.mgh").read_bytes()[284:] == raw[284:]
    packed[-8] ^= 1  # of the checksum
    path.write_bytes(packed)
    for reading in (open_image(path).verify, open_image(path).read):
        with pytest.raises(InputError, match="damaged"):
            reading()


@pytest.mark.parametrize("intent", [1, 3, 0xFFFF])
def test_an_mgh_may_state_an_intent_in_its_version(tmp_path, intent):
    rest, path = nib.MGHImage(VALUES, OBLIQUE).to_bytes()[4:], tmp_path / "a.mgh"
    path.write_bytes((intent << 8 | 1).to_bytes(4, "big") + rest)
    assert (open_image(path).read() == VALUES).all()
    path.write_bytes((intent << 8 | 2).to_bytes(4, "big") + rest)
    with pytest.raises(InputError, match="not an MGH"):
        open_image(path)
