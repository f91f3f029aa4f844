import re
import shlex

import pytest

from pydra_difusion import InputError, Settings
from pydra_difusion.cli import main
from pydra_difusion.cli.mrtrix import from_dwidenoise
from tests import dwidenoise
from tests.helpers import load, phantom, save


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ("-force a b -noise 'n 1'", "--force a b '--noise=n 1'"),
        ("a -mask m b -quiet -info -debug", "a --mask=m b --quiet --verbose --debug"),
        ("-fslgrad vecs vals", "--bvec=vecs --bval=vals"),
        ("-grad g -nthreads 0", "--bvec=g --threads=1"),
        ("- - --mask - -noise -", "./- ./- --mask ./- --noise=-"),
        ("--nthreads 4 -nthr 4 -fo", "--threads=4 --threads=4 --force"),
    ],
)
def test_options_of_mrtrix_become_ours(theirs, ours):
    assert from_dwidenoise(["denoise", *shlex.split(theirs)]) == ["denoise", *shlex.split(ours)]


@pytest.mark.parametrize(
    "line",
    ["denoise a b -q -v -w work --config c --csnr -1 --mask m", "denoise -- -force b", "train -f"],
)
def test_our_own_options_are_left_alone(line):
    assert from_dwidenoise(line.split()) == line.split()


@pytest.mark.parametrize(
    ("line", "cause"),
    [("a b -fslgrad vecs", "BVECS BVALS"), ("a b -n 2", "-noise or -nthreads")],
)
def test_a_line_that_cannot_be_followed_gets_one_line(difusion, line, cause):
    difusion("denoise", *line.split()).refused(cause)


def test_the_help_lists_the_spellings_of_mrtrix_and_itself(capsys):
    with pytest.raises(SystemExit):
        main(["denoise", "-help"])
    shown = capsys.readouterr().out
    assert re.search(r"^ *-fslgrad BVECS BVALS +--bvec and --bval", shown, re.MULTILINE)
    assert re.search(r"^ *-datatype TYPE +ignored", shown, re.MULTILINE)
    assert re.search(r"│ --help\b", shown)


def test_a_whole_dwidenoise_line_gives_what_ours_gives(difusion, beside_a_scan, tmp_path):
    save(tmp_path / "mask.nii", phantom().brain.astype("u1"))
    difusion("denoise", "dwi.nii.gz", "ours.nii", "--mask", "mask.nii").succeeded()
    (tmp_path / "dwi.bvec").rename("vecs")
    (tmp_path / "dwi.bval").rename("vals")
    (tmp_path / "out.nii").touch()
    line = (
        "-force dwi.nii.gz out.nii -noise noise.nii -mask mask.nii -nthreads 0 -quiet "
        "-fslgrad vecs vals -extent 5,5,5 -estimator Exp2 -datatype float64 -config Key value"
    )
    answer = difusion("denoise", *line.split()).succeeded()
    notes = [told.split()[2] for told in answer.err.splitlines() if "is ignored, since" in told]
    assert (answer.out, notes) == ("", ["-datatype:", "-config:", "--estimator:", "--extent:"])
    assert load("out.nii") == pytest.approx(load("ours.nii"), abs=0.5)
    assert load("noise.nii").shape == phantom().brain.shape


@pytest.mark.parametrize(
    ("options", "slices", "passed", "shape"),
    [
        ("-extent 7,5,3", "k", "-extent 7,5,3", [24, 28, 10, 13]),
        ("-extent 7,5,3", "i", "-extent 5,3,7", [28, 10, 24, 13]),
        ("-estimator Exp1", "k", "-estimator Exp1", [24, 28, 10, 13]),
    ],
)
def test_the_method_dwidenoise_calls_the_users_copy_with_its_options(
    difusion, dwi, tmp_path, monkeypatch, options, slices, passed, shape
):
    called, out = dwidenoise.install(tmp_path, monkeypatch), tmp_path / "out.nii"
    dwi.with_name("dwi.json").write_text(f'{{"SliceEncodingDirection": "{slices}"}}')
    answer = difusion("denoise", dwi, out, "--method", "dwidenoise", *options.split())
    assert "ignored" not in answer.succeeded().err
    assert passed in " ".join(called()["words"])
    assert called()["shape"] == shape
    assert load(out) == pytest.approx(0.99 * load(dwi), rel=1e-5)


def test_its_failure_is_one_plain_line(difusion, dwi, tmp_path, monkeypatch):
    dwidenoise.install(tmp_path, monkeypatch)
    words = "denoise", dwi, tmp_path / "out.nii", "--method", "dwidenoise", "-extent", "99", "-q"
    answer = difusion(*words)
    assert answer.status
    assert "dwidenoise failed: dwidenoise: [ERROR] -extent must not" in answer.err


@pytest.mark.parametrize(
    ("given", "cause"),
    [({"extent": 5}, "only to dwidenoise"), ({"method": "dwidenoise", "extent": "4,5"}, "odd")],
)
def test_a_window_that_cannot_act_is_refused(given, cause):
    with pytest.raises(InputError, match=cause):
        Settings(**given)
