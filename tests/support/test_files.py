import os
import tempfile
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pydra_difusion import InputError
from pydra_difusion.support.files import Inputs, read_text, write_text

#: Ways from the top folder back to it, of which some lead through folders that do not exist.
DETOURS = ("./", "data/../", "new/../", "new/er/../../", "here/", "deep_link/../../")
NAMES = ("data/{}", "data_link/{}", "link_{}", "chain_{}", "hard_{}", "deep_link/../{}")
spellings = st.tuples(st.booleans(), st.lists(st.sampled_from(DETOURS)), st.sampled_from(NAMES))


def lay_out(top):
    (top / "data/deep").mkdir(parents=True)
    for link, target in (("here", "."), ("data_link", "data"), ("deep_link", "data/deep")):
        (top / link).symlink_to(target)
    for name in ("scan", "other"):
        (top / "data" / name).write_text("raw")
        (top / f"link_{name}").symlink_to(f"data/{name}")
        (top / f"chain_{name}").symlink_to(top / f"link_{name}")
        (top / f"hard_{name}").hardlink_to(top / "data" / name)


def spell(top, spelling, name):
    is_absolute, detours, form = spelling
    return (
        f"{top if is_absolute else os.path.relpath(top)}/{''.join(detours[:4])}{form.format(name)}"
    )


@given(st.sampled_from(NAMES), spellings)
def test_an_input_is_known_by_every_spelling_and_link_and_no_other_file_is(read_as, written_as):
    with tempfile.TemporaryDirectory() as folder:
        lay_out(top := Path(folder))
        with Inputs([top / read_as.format("scan"), None, top / "absent"]).protected():
            with pytest.raises(InputError, match="is an input"):
                write_text(spell(top, written_as, "scan"), "result")
            other = write_text(spell(top, written_as, "other"), "result")
        assert ((top / "data/scan").read_text(), other.read_text()) == ("raw", "result")


def test_text_that_is_not_unicode_is_refused(tmp_path):
    (path := tmp_path / "names.csv").write_bytes("1,Скорлупа".encode("cp1251"))
    with pytest.raises(InputError, match=r"names\.csv: is not Unicode text .* save it as UTF-8"):
        read_text(path)
