"""MRtrix's pipes, between its real commands."""

import io
import os
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from pydra_difusion.scan.formats import open_image, write_image
from pydra_difusion.support.machine import thread_budget
from tests.cli.test_input_formats import converted
from tests.helpers import COMMAND, gain_db, phantom
from tests.scan.mrtrix import mrtrix, needs_mrtrix

SCRIPT = """set -euo pipefail
mrconvert dwi.nii.gz -fslgrad dwi.bvec dwi.bval -json_import dwi.json - |
    {step} | mrdegibbs - out.mif
"""


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    (folder := tmp_path / "scratch").mkdir()
    monkeypatch.setenv("MRTRIX_TMPFILE_DIR", str(folder))
    return folder


def piped(monkeypatch, *lines):
    monkeypatch.setattr(sys, "stdin", io.StringIO("".join(f"{line}\n" for line in lines)))


@needs_mrtrix
def test_in_a_pipe_it_passes_on_all_that_an_mrtrix_command_does(dwi, tiny, scratch):
    dwi.with_name("dwi.json").write_text(
        '{"PhaseEncodingDirection": "j-", "TotalReadoutTime": 0.05}'
    )
    out, facts = dwi.with_name("out.mif"), []
    ours = shlex.join([*COMMAND, "denoise", *map(str, tiny[:2])])
    for step in ("mrconvert - -", f"{ours} - - -noise noise.mif -nthreads 0"):
        for name in ("out.mif", "noise.mif"):
            dwi.with_name(name).unlink(missing_ok=True)
        script = SCRIPT.format(step=step)
        subprocess.run(["bash", "-c", script], cwd=dwi.parent, check=True)
        facts.append(
            mrtrix("mrinfo", out, "-size", "-strides", "-transform", "-dwgrad", "-petable")
        )
        assert list(scratch.iterdir()) == []
    theirs, ours = (np.array(each.split(), float) for each in facts)
    assert ours == pytest.approx(theirs, abs=1e-5)
    history = mrtrix("mrinfo", out, "-property", "command_history").splitlines()
    assert [line.split()[0] for line in history] == ["mrconvert", "difusion", "mrdegibbs"]
    assert " - - -noise noise.mif" in history[1]
    assert [path.name for path in dwi.parent.glob("*.json")] == ["dwi.json"]


@pytest.mark.parametrize("through_pydra", [False, True])
def test_only_the_name_goes_to_standard_output(
    difusion, tiny, scratch, tmp_path, monkeypatch, through_pydra
):
    piped(monkeypatch, converted(scratch / "mrtrix-tmp-abc123.mif"))
    more = ["-w", tmp_path / "work"] * through_pydra
    answer = difusion("denoise", "-", "-", "--sidecar", tmp_path / "a.json", *tiny[:2], *more)
    (result,) = scratch.iterdir()
    assert (answer.succeeded().out, result.name[:11]) == (f"{result}\n", "mrtrix-tmp-")
    assert gain_db(phantom(), open_image(result).read()) > 1
    assert open_image(result).fields["command_history"].startswith("difusion denoise - - ")
    assert (tmp_path / "a.json").exists()


@pytest.mark.parametrize(
    ("name", "preserve", "stays"),
    [("mrtrix-tmp-a.mif", "0", False), ("mrtrix-tmp-a.mif", "1", True), ("mine.mif", "0", True)],
)
def test_a_failure_removes_the_temporary_files_and_no_other(
    difusion, scratch, monkeypatch, name, preserve, stays
):
    monkeypatch.setenv("MRTRIX_PRESERVE_TMPFILE", preserve)
    piped(monkeypatch, converted(scratch / name))
    difusion("denoise", "-", "-", "--mask", "absent.nii").refused("absent.nii")
    assert [path.name for path in scratch.iterdir()] == [name] * stays


@pytest.mark.parametrize(
    ("lines", "cause"), [([], "no image came"), (["\x1f\x8b"], "names no file")]
)
def test_a_pipe_that_brings_no_image_gets_one_line(difusion, monkeypatch, lines, cause):
    piped(monkeypatch, *lines)
    difusion("denoise", "-", "out.mif").refused(cause)


def test_a_result_is_not_piped_to_a_terminal(difusion, dwi, monkeypatch):
    monkeypatch.setattr(os, "isatty", lambda descriptor: True)
    difusion("denoise", dwi, "-").refused("nothing is at its other end")


def test_mrtrixs_settings_place_the_file_and_a_closed_pipe_leaves_none(
    difusion, dwi, tiny, tmp_path, monkeypatch
):
    (folder := tmp_path / "elsewhere").mkdir()
    (tmp_path / ".mrtrix.conf").write_text(f"TmpFileDir: {folder} # big\r\nTmpFilePrefix: mine-\n")
    monkeypatch.setenv("HOME", str(tmp_path))
    real, sent = os.write, []

    def closed(descriptor, line):
        if descriptor != 1:
            return real(descriptor, line)
        sent.append(Path(line.decode()))
        raise BrokenPipeError(32, "Broken pipe")

    monkeypatch.setattr(os, "write", closed)
    answer = difusion("denoise", dwi, "-", *tiny)
    assert (answer.status, "Broken pipe" in answer.err, list(folder.iterdir())) == (1, True, [])
    assert (sent[0].parent, sent[0].name[:5]) == (folder, "mine-")


def test_tmpdir_places_the_file_if_mrtrix_has_no_setting(difusion, dwi, tiny, scratch, monkeypatch):
    monkeypatch.delenv("MRTRIX_TMPFILE_DIR")
    monkeypatch.setenv("TMPDIR", str(scratch))
    assert Path(difusion("denoise", dwi, "-", *tiny).succeeded().out).parent == scratch


def test_mrtrixs_thread_count_is_obeyed(monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    monkeypatch.setenv("MRTRIX_NTHREADS", "0")
    assert (thread_budget(), thread_budget(3)) == (1, 3)


@pytest.mark.parametrize(
    ("line", "is_read"),
    [
        ("- out.mif --prest fast", True),
        ("-forse - -", True),
        ("- - -noise", True),
        ("a.mif b.mif -mask - --seed x", True),
        ("a.mif b.mif --nope --and - c.mif", True),
        ("a.mif - --nope", False),
        ("-noise - a.mif b.mif --nope", False),
    ],
)
def test_a_mistyped_option_removes_what_was_piped_in_and_reads_nothing_else(
    difusion, scratch, monkeypatch, line, is_read
):
    (image := scratch / "mrtrix-tmp-a.mif").touch()
    piped(monkeypatch, image)
    difusion("denoise", *line.split()).refused()
    assert list(scratch.iterdir()) == ([] if is_read else [image])


@pytest.mark.parametrize("through_pydra", [False, True])
def test_a_piped_result_carries_its_warnings(difusion, tiny, scratch, tmp_path, through_pydra):
    data = phantom().noisy.copy()
    data[3, 3, 3, 3] = np.nan
    dwi = write_image(tmp_path / "a.mif", data, phantom().affine, fields={"comments": "mine"})
    more = ["-w", tmp_path / "work"] * through_pydra
    result = difusion("denoise", dwi, "-", *tiny, *more).succeeded().out.strip()
    first, *warnings = open_image(result).fields["comments"]
    assert first == "mine"
    assert any(text.startswith("difusion: warning: The scan has 1 NaN") for text in warnings)
