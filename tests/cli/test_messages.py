import logging
import os
import pty
import re
import subprocess

import pytest

from pydra_difusion import denoise
from pydra_difusion.cli.app import app
from tests.helpers import COMMAND, TINY, phantom, save, save_scan, sidecar


def test_verbose_shows_stages_times_the_device_and_cache_hits(difusion, dwi, tiny, tmp_path):
    words = ["denoise", dwi, tmp_path / "out.nii", "-w", tmp_path / "w", "--force", *tiny[:2]]
    told = difusion(*words, "-v").succeeded().err
    for stage in ("Estimating the noise", "Training", "Sampling"):
        assert re.search(rf"^{stage} took \d+\.\d s$", told, re.MULTILINE)
    assert re.search("Computing on .* in (float32|bfloat16)", told)
    assert "Train was found in the cache" in difusion(*words, "-v", "--csnr", 0.5).err
    assert "took" not in difusion(*words, "--csnr", 0.6).err


def test_progress_in_a_log_is_whole_lines_that_name_the_fold(difusion, tiny, tmp_path):
    dwi = save_scan(tmp_path / "dwi.nii", phantom(12, (20, 20, 6)))
    told = difusion("evaluate", dwi, "--out", tmp_path / "out", *tiny[:2]).succeeded().err
    assert "\r" not in told
    finished = re.findall(r"^Training(.*) 100%", told, re.MULTILINE)
    assert sorted(finished) == ["", *(f" (fold {n} of 3)" for n in (1, 2, 3))]


def test_progress_on_a_terminal_overwrites_its_line(dwi, tiny):
    screen, terminal = pty.openpty()
    words = [*COMMAND, "denoise", dwi, dwi.with_name("out.nii"), *tiny[:2]]
    subprocess.run(words, stderr=terminal, check=True)
    shown = os.read(screen, 4096)
    for descriptor in (screen, terminal):
        os.close(descriptor)
    assert re.search(rb"0/12\r\x1b\[KTraining", shown)


def test_the_library_logs_and_does_not_print(caplog, capfd):
    with caplog.at_level(logging.INFO, "pydra_difusion"):
        denoise(phantom().noisy, **TINY)
    assert any(message.startswith("Training 100%") for message in caplog.messages)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("words", [[], ["simulate"], ["denoise", "a.nii"], ["dnoise"]])
def test_a_missing_command_or_file_is_one_line(difusion, words):
    difusion(*words).refused("--help")


@pytest.mark.parametrize("shell", ["bash", "zsh", "fish"])
def test_shell_completion_knows_the_commands_and_methods(shell):
    script = app.generate_completion(shell=shell)
    assert all(word in script for word in ("evaluate", "participant-label", "patch2self"))


@pytest.mark.parametrize(
    "line",
    [
        *(f"denoise a.nii b.nii --{name} 2.5" for name in ("draws", "seed", "threads", "nprocs")),
        "bids in out participant --draws 2.5",
        *(f"simulate phantom a.nii --{name} 2.5" for name in ("b0s", "coils", "shape 9 9")),
        "simulate kspace a.nii b.nii --repeats 2.5",
    ],
)
def test_a_fraction_is_not_rounded_to_a_count(difusion, line, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    difusion(*line.split()).refused("2.5 is not a whole number")


def test_a_scan_with_no_gradient_table_is_told_so(difusion, tiny, tmp_path):
    dwi = save(tmp_path / "a.nii", phantom().noisy)
    assert "No gradient table" in difusion("denoise", dwi, tmp_path / "b.nii", *tiny).err
    assert "No gradient table" in sidecar(tmp_path / "b.nii")["warnings"][0]
