import re
import shlex

import pytest

from pydra_difusion import InputError, Settings
from pydra_difusion.cli import main
from pydra_difusion.cli.mrtrix import from_dwidenoise
from tests.helpers import load, phantom, save
from tests.scan.mrtrix import mrtrix, needs_mrtrix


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
    assert from_dwidenoise(["denoise", *shlex.split(theirs)]) == (
        ["denoise", *shlex.split(ours)],
        [],
    )


@pytest.mark.parametrize(
    "line",
    ["denoise a b -q -v -w work --config c --csnr -1 --mask m", "denoise -- -force b", "train -f"],
)
def test_our_own_options_are_left_alone(line):
    assert from_dwidenoise(line.split()) == (line.split(), [])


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
    assert (answer.out, notes) == ("", ["-datatype", "-config", "--estimator:", "--extent:"])
    assert load("out.nii") == pytest.approx(load("ours.nii"), abs=0.5)
    assert load("noise.nii").shape == phantom().brain.shape


@needs_mrtrix
@pytest.mark.parametrize(
    ("options", "slices"),
    [("-extent 5", "k"), ("-extent 7,5,3", "k"), ("-extent 7,5,3", "i"), ("-estimator Exp1", "k")],
)
def test_the_method_dwidenoise_obeys_its_options(difusion, dwi, tmp_path, options, slices):
    dwi.with_name("dwi.json").write_text(f'{{"SliceEncodingDirection": "{slices}"}}')
    ours, theirs, default = (tmp_path / f"{name}.nii" for name in ("ours", "theirs", "default"))
    answer = difusion("denoise", dwi, ours, "--method", "dwidenoise", *options.split())
    assert "ignored" not in answer.succeeded().err
    mrtrix("dwidenoise", dwi, theirs, *options.split())
    mrtrix("dwidenoise", dwi, default)
    near, far = (abs(load(ours) - load(other)).mean() for other in (theirs, default))
    assert near < far / 100


@pytest.mark.parametrize(
    ("given", "cause"),
    [({"extent": 5}, "only to dwidenoise"), ({"method": "dwidenoise", "extent": "4,5"}, "odd")],
)
def test_a_window_that_cannot_act_is_refused(given, cause):
    with pytest.raises(InputError, match=cause):
        Settings(**given)
