"""A spoilt file is read or refused in one line. It raises nothing else, and warns of nothing."""

import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pydra_difusion import InputError
from pydra_difusion.scan.formats import copy_image, open_image, write_image
from pydra_difusion.scan.tables import read_gradients
from tests.scan.formats.test_formats import OBLIQUE, VALUES
from tests.scan.formats.test_nrrd import TABLE

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

WORDS = [b"", b"0", b"-1", b"1", b"3", b"nan", b"inf", b"1e308", b"1e-320", b"9" * 30, b"none"]
WORDS += [b"\n", b",", b"#", b":", b"\0", b"\xff", "²".encode(), b"Bit", b"END", b"1,1", b"(", b'"']
PLACES = st.integers(0, 10**6)


def read_or_refused(path):
    try:
        image = open_image(path)
        data = image.read()
        read_gradients(image, None, None, 50)
        copy = open_image(copy_image(path, path.with_stem("copy")))
    except InputError as error:
        assert len(str(error).splitlines()) == 1  # noqa: PT017
    else:
        np.testing.assert_array_equal(copy.read(), data)


@pytest.mark.parametrize("name", ["a.mif", "a.mih", "a.nrrd", "a.nhdr"])
@settings(max_examples=150)
@given(edits=st.lists(st.tuples(PLACES, st.sampled_from(WORDS)), min_size=1, max_size=3))
def test_other_words_in_a_header(tmp_path, name, edits):
    path = write_image(tmp_path / name, VALUES, OBLIQUE, np.array(TABLE))
    header, *rest = re.split(b"(?<=END\n)|(?<=\n\n)", path.read_bytes(), maxsplit=1)
    words = re.findall(rb"[\w.+-]+|\W", header)
    for place, word in edits:
        words[place % len(words)] = word
    path.write_bytes(b"".join([*words, *rest]))
    read_or_refused(path)


@pytest.mark.parametrize(
    "name", ["a.nii", "a.nii.gz", "a.mif", "a.mif.gz", "a.nrrd", "a.mgh", "a.hdr"]
)
@settings(max_examples=60)
@given(edits=st.dictionaries(st.integers(0, 347), st.integers(0, 255)), cut=st.none() | PLACES)
def test_other_bytes_and_an_early_end(tmp_path, name, edits, cut):
    path = write_image(tmp_path / name, VALUES, OBLIQUE, np.array(TABLE))
    raw = bytearray(path.read_bytes())
    for place, byte in edits.items():
        raw[place % len(raw)] = byte
    path.write_bytes(raw[: cut and cut % len(raw)])
    read_or_refused(path)
