"""What sidecars and headers say of a scan, and what of it is handed on."""

import json

import numpy as np
import pytest

from pydra_difusion.scan.formats import open_image, write_image
from pydra_difusion.scan.source import open_scan
from pydra_difusion.scan.tables import beside, write_gradients
from tests.helpers import phantom, save, sidecar
from tests.scan.mrtrix import mrtrix, needs_mrtrix


def test_the_command_warns_of_it_and_the_record_keeps_that(difusion, dwi, tiny, tmp_path):
    beside(dwi, ".json").write_text('{"SliceEncodingDirection": "j",}')
    answer = difusion("denoise", dwi, tmp_path / "out.nii", *tiny).succeeded()
    assert answer.err.count("dwi.json is not valid JSON") == 1
    assert "sidecar was ignored" in sidecar(tmp_path / "out.nii")["warnings"][0]


@pytest.mark.parametrize("content", [b"", b"[]", b"{", b"\x89PNG\0"])
def test_that_of_a_phase_is_told_too(dwi, tmp_path, content):
    angles = np.random.default_rng(0).uniform(-np.pi, np.pi, phantom().noisy.shape)
    phase = save(tmp_path / "phase.nii", angles.astype("f4"))
    assert not open_scan(dwi, phase=phase).load().notes
    beside(phase, ".json").write_bytes(content)
    (note,) = open_scan(dwi, phase=phase).load().notes
    assert "phase.json" in note
    assert str(tmp_path) not in note


@pytest.mark.parametrize(
    ("fields", "sign"),
    [
        ({"DeepLearning": True}, "deep-learning"),
        ({"DeepLearningDetails": "0.75\\High"}, "deep-learning"),
        ({"ImageTypeText": ["ORIGINAL", "M", "DRB", "NORM"]}, "ImageTypeText has DRB"),
        ({"ImageType": "ORIGINAL\\PRIMARY\\FM\\FIL"}, "ImageType has FIL"),
        ({"CompressedSensingFactor": 1.24}, "1.24"),
        ({"DeepLearning": False, "ImageType": ["DIS2D", "NORM", "PROFILE"]}, None),
        ({"CompressedSensingFactor": "n/a", "ImageType": None}, None),
    ],
)
def test_what_the_scanner_has_filtered_gets_a_warning(dwi, fields, sign):
    mif = write_image(dwi.with_name("a.mif"), phantom().noisy, phantom().affine, fields=fields)
    write_gradients(mif, phantom().gradients)
    beside(dwi, ".json").write_text(json.dumps(fields))
    for scan in (dwi, mif):
        notes = open_scan(scan).load().notes
        assert [sign in note and "already denoised" in note for note in notes] == [True] * bool(
            sign
        )


def test_no_field_can_break_a_header(tmp_path):
    hostile = {
        "dim": "1",
        "Layout": "x",
        "a: b": 1,
        "Note": "one\nEND\r\x0bfile: x",
        "Deep": {"a": 1},
    }
    mif = write_image(tmp_path / "a.mif", phantom().noisy, phantom().affine, fields=hostile)
    assert open_image(mif).fields == {"Note": ["one", "END", "file: x"]}
    assert (open_image(mif).read() == phantom().noisy).all()


def acquired(image, *options):
    """Each volume's phase encoding and each slice's time, as MRtrix has them on its own axes."""
    read = image.with_name("read.mif")
    mrtrix("mrconvert", image, read, "-force", *options)
    header = open_image(read).metadata
    times = [float(time) for time in header["SliceTiming"].split(",")]
    direction = header.get("SliceEncodingDirection", "k")
    return mrtrix("mrinfo", read, "-petable"), direction[0], times[:: -1 if direction[1:] else 1]


@needs_mrtrix
@pytest.mark.parametrize("strides", ["-1,-2,3,4", "3,1,-2,4", "2,-3,-4,1"])
@pytest.mark.parametrize("rows", [["0,-1,0,0.5"] * 13, ["0,1,0,0.5"] * 6 + ["-1,0,0,0.5"] * 7])
def test_phase_encoding_and_slices_mean_the_same_in_every_format(dwi, tmp_path, strides, rows):
    mif, nifti, back = (tmp_path / name for name in ("a.mif", "b.nii", "c.mif"))
    (tmp_path / "pe.txt").write_text("\n".join(rows).replace(",", " "))
    timing = "-set_property", "SliceTiming", "0,5,1,6,2,7,3,8,4,9"
    scheme = "-import_pe_table", tmp_path / "pe.txt"
    mrtrix("mrconvert", dwi, mif, "-strides", strides, *timing, *scheme)
    source = open_scan(mif)
    write_image(nifti, source.image.read(), source.image)
    stated = {"SliceEncodingDirection": "k"} | source.fields
    beside(nifti, ".json").write_text(json.dumps(stated))
    write_image(back, source.image.read(), open_image(nifti), fields=stated)
    imported = acquired(nifti, "-json_import", beside(nifti, ".json"))
    assert acquired(mif) == imported == acquired(back)
