import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pydra_difusion import InputError
from pydra_difusion.scan.formats import open_image, write_image
from pydra_difusion.scan.tables import read_gradients

BVALS = np.array([0, 1000, 1000, 995.5, 2000])
BVECS = np.array([[0, 0, 0], [1, 0, 0], [0, 0.6, -0.8], [-0.28, 0.96, 0], [0.6, 0, 0.8]])
LAS, RAS = np.diag([-2.0, 2, 2, 1]), np.diag([2.0, 2, 2, 1])


def text(rows, between=" ", end="\n", style="g"):
    return "".join(between.join(format(v, style) for v in row) + end for row in np.atleast_2d(rows))


def read(
    folder,
    bval=None,
    bvec=None,
    volumes=5,
    names=("dwi.bval", "dwi.bvec"),
    affine=LAS,
    threshold=50,
):
    for name, content, default in zip(
        names, (bval, bvec), (text(BVALS), text(BVECS.T)), strict=True
    ):
        content = default if content is None else content
        if name:
            (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    image = write_image(folder / "dwi.nii.gz", np.zeros((1, 1, 1, volumes)), affine)
    return read_gradients(open_image(image), None, None, threshold)


SPELLINGS = {
    "plain": text,
    "tabs": lambda r: text(r, "\t"),
    "commas": lambda r: text(r, ","),
    "commas and spaces": lambda r: text(r, ", "),
    "semicolons and decimal commas": lambda r: text(r, ";").replace(".", ","),
    "spaces and decimal commas": lambda r: text(r).replace(".", ","),
    "crlf": lambda r: text(r, end="\r\n"),
    "cr": lambda r: text(r, end="\r"),
    "bom": lambda r: text(r).encode("utf-8-sig"),
    "utf-16": lambda r: text(r).encode("utf-16"),
    "utf-16 unmarked": lambda r: text(r).encode("utf-16-be"),
    "comments and blanks": lambda r: ("# é\n\n" + text(r, end="  # row\n\n")).encode(),
    "exponents": lambda r: text(r, style=".5e"),
}


@pytest.mark.parametrize("columns", [False, True])
@pytest.mark.parametrize("spell", SPELLINGS.values(), ids=SPELLINGS)
def test_every_spelling_gives_the_same_table(tmp_path, spell, columns):
    table = read(
        tmp_path, spell(BVALS[:, None] if columns else BVALS), spell(BVECS if columns else BVECS.T)
    )
    assert table.bvals.tolist() == BVALS.tolist()
    np.testing.assert_allclose(table.bvecs, BVECS)
    assert table.notes == ()


@pytest.mark.parametrize(
    ("count", "columns"), [(2, False), (2, True), (3, False), (4, False), (4, True)]
)
def test_short_tables_are_oriented_by_the_image(tmp_path, count, columns):
    vectors = BVECS[1 : count + 1]
    table = read(
        tmp_path, text(BVALS[1 : count + 1]), text(vectors if columns else vectors.T), count
    )
    np.testing.assert_allclose(table.bvecs, vectors)


@pytest.mark.parametrize("names", [("dwi.bvals", "dwi.bvecs"), ("bvals", "bvecs")])
def test_other_names_are_found(tmp_path, names):
    np.testing.assert_allclose(read(tmp_path, names=names).bvecs, BVECS)


@pytest.mark.parametrize(
    ("affine", "in_scanner"),
    [
        (LAS, BVECS * (-1, 1, 1)),
        (RAS, BVECS * (-1, 1, 1)),
        (RAS[[1, 0, 2, 3]], BVECS[:, [1, 0, 2]]),
    ],
)
def test_mrtrix_tables_are_turned_from_scanner_axes(tmp_path, affine, in_scanner):
    table = read(tmp_path, bvec=text(np.c_[in_scanner, BVALS]), names=("", "dwi.b"), affine=affine)
    np.testing.assert_allclose(table.bvecs, BVECS, atol=1e-12)
    assert table.bvals.tolist() == BVALS.tolist()


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"bval": text(BVALS[:4])}, r"dwi.bval: has 4 b-values and .*dwi.nii.gz has 5 volumes"),
        ({"bvec": text(BVECS[:4].T)}, r"dwi.bvec: has 3×4 values and .*dwi.nii.gz has 5 volumes"),
        (
            {"bval": text(BVECS.T), "bvec": text(BVALS)},
            r"dwi.bval: has 15 values and .*dwi.bvec has 5.*swapped",
        ),
        ({"bval": "0 500 1,000 1,000 2,000"}, "decimal or thousands"),
        ({"bval": "0 500 1.000 1.000 2.000"}, "decimal or thousands"),
        ({"bval": "0 1_000 1000 1000 2000"}, "line 1 has '1_000'"),
        ({"bval": "0,,1000,1000,1000,2000"}, "where a number should be"),
        ({"bval": "0 -1000 1000 nan 2000"}, "negative or not a number"),
        ({"bval": "0 1e999 1000 1000 2000"}, "not a number"),
        ({"bval": ""}, "no numbers"),
        ({"bval": b"\x89PNG\0\0\0"}, "not Unicode text"),
        ({"bval": b"PK\3\4\0\0"}, "not a text file"),
        ({"bval": "0 " * 600_000}, "1 MB limit"),
        ({"bvec": "0 1 0 0 0\n0 0 1 0\n0 0 0 1 1"}, "unequal length"),
        ({"bvec": "0 nan 0 0 0\n0 1 1 0 0\n0 0 0 1 1"}, "not a number"),
        ({"names": ("", "dwi.bvec")}, "no b-values"),
    ],
    ids=range(16),
)
def test_refusals(tmp_path, files, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, **files)


@pytest.mark.parametrize("vector", [(0, 0, 0), (1, 0, 0), (np.nan,) * 3])
@pytest.mark.parametrize("b", [0.004, 5, 50])
def test_a_b0_in_any_guise(tmp_path, b, vector):
    table = read(tmp_path, text([b, *BVALS[1:]]), text(np.r_[[vector], BVECS[1:]].T))
    assert table.b0.tolist() == [True, False, False, False, False]
    assert table.notes == ()


def test_the_b0_threshold_can_be_set(tmp_path):
    assert read(tmp_path, text([80, *BVALS[1:]]), threshold=100).b0[0]


@pytest.mark.parametrize(("factor", "unit"), [(1e-3, "ms/µm²"), (1e6, "s/m²")])
def test_other_units_are_converted_with_a_note(tmp_path, factor, unit):
    table = read(tmp_path, text(BVALS * factor))
    np.testing.assert_allclose(table.bvals, BVALS)
    assert unit in table.notes[0]


@pytest.mark.parametrize("bvals", ["5 5 5 5 5", "0 5 10 5 0"])
def test_a_table_of_small_b0s_is_never_taken_so_in_silence(tmp_path, bvals):
    table = read(tmp_path, bvals)
    assert table.b0.all()
    assert "every volume was treated as b = 0" in table.notes[0]


def test_vectors_are_normalised_with_a_note(tmp_path):
    table = read(tmp_path, bvec=text(0.5 * BVECS.T))
    np.testing.assert_allclose(table.bvecs, BVECS)
    assert "normalised" in table.notes[0]


def test_no_table_is_no_error(tmp_path):
    assert read(tmp_path, names=("", "")) is None


WORDS = st.sampled_from(
    [
        "0",
        "1",
        "-1",
        "1000",
        "0.5",
        "0,5",
        "1,000",
        "1e3",
        "1e308",
        "nan",
        "inf",
        "#",
        "x",
        "",
        "\ufeff",
        "\0",
    ]
)
TEXTS = st.lists(
    st.tuples(WORDS, st.sampled_from([" ", " ", "\n", ",", ";", "\t"])).map("".join), max_size=9
).map("".join)


@settings(max_examples=300)
@given(bval=TEXTS | st.binary(max_size=12), bvec=TEXTS | st.just("0 1\n0 0\n0 0"))
def test_any_text_gives_a_sound_table_or_one_line(tmp_path, bval, bvec):
    try:
        table = read(tmp_path, bval, bvec, 2)
    except InputError as error:
        assert str(error).isprintable()  # noqa: PT017
    else:
        assert table.bvals.shape == (2,)
        assert np.isfinite(table.bvals).all()
        assert np.isin(np.linalg.norm(table.bvecs, axis=1).round(9), (0, 1)).all()
