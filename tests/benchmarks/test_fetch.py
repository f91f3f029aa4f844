"""Fetching the public scans, from a Git server on this machine."""

import gzip
import os
import shutil
import socketserver
import subprocess
import sys
import threading
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from benchmarks import fetch, scans
from pydra_difusion.scan.source import open_scan
from tests.helpers import DATA, ROOT, needs_scans

STORED = np.random.default_rng(0).integers(0, 999, (6, 7, 9, 8), "i2")
BVALS, BVECS = np.tile([0, 1000], 4), np.eye(3)[np.arange(8) % 3]
DICOM = Path(nib.__file__).parent / "nicom" / "tests" / "data"
INSTANCE_NUMBER = bytes.fromhex("2000 1300 02000000")  # its tag and its length


@pytest.fixture
def server(tmp_path, monkeypatch):
    """Serves `tmp_path/repo`. The function commits it, and fetches it as the scan "a"."""
    monkeypatch.setattr(fetch, "DATA", tmp_path / "data")
    (tmp_path / "repo" / "in").mkdir(parents=True)

    def git(*words):
        who = ["-c", "user.name=test", "-c", "user.email=test@example.org"]
        return subprocess.check_output(["git", *who, *words], cwd=tmp_path / "repo", text=True)

    class Daemon(socketserver.BaseRequestHandler):
        def handle(self):
            words = ["git", "daemon", "--inetd", "--export-all", f"--base-path={tmp_path}"]
            subprocess.run(
                [*words, "--log-destination=none"], stdin=self.request, stdout=self.request
            )

    def get(commit=None, **fields):
        git("init", "-q")
        git("config", "uploadpack.allowFilter", "true")
        git("add", ".")
        git("commit", "-q", "--allow-empty", "-m", "Add a scan")
        commit = commit or git("rev-parse", "HEAD").strip()
        scan = scans.PublicScan("repo", commit, "in", "A credit", "MIT", **fields)
        monkeypatch.setattr(fetch, "SCANS", {"a": scan})
        return fetch.main(["--host", f"git://127.0.0.1:{listener.server_address[1]}"])

    with socketserver.TCPServer(("127.0.0.1", 0), Daemon) as listener:
        threading.Thread(target=listener.serve_forever, args=[0.05], daemon=True).start()
        yield get
        listener.shutdown()


def test_parts_are_joined_cut_and_split_with_their_values_and_places(server, tmp_path, capsys):
    for number, part in enumerate((slice(0, 2), slice(2, 8)), 1):
        image, name = nib.Nifti1Image(STORED[..., part], np.eye(4)), f"repo/in/a [b]_pt{number}"
        image.header.set_slope_inter(2.5, 0)
        nib.save(image, tmp_path / f"{name}.nii.gz")
        np.savetxt(tmp_path / f"{name}.bval", BVALS[part])
        np.savetxt(tmp_path / f"{name}.bvec", BVECS[part])
    nib.save(nib.Nifti1Image(STORED[:, :, 2:7], np.eye(4)), tmp_path / "whole.nii.gz")
    fields = {"shape": (6, 7, 5, 4), "digest": fetch.digest(tmp_path), "first_slice": 2}
    fields |= {"images": "*_pt[1-4]*.nii.gz", "runs": ("run1", "run2")}

    assert server("1" * 40, **fields) == 1
    assert len(capsys.readouterr().err.splitlines()) == 1
    assert not list((tmp_path / "data").iterdir())

    assert server(**fields) == 0
    second = open_scan(tmp_path / "data" / "a" / "run2.nii.gz")
    np.testing.assert_array_equal(second.image.read(), 2.5 * STORED[:, :, 2:7, 4:])
    np.testing.assert_array_equal(second.gradients.bvecs[1::2], BVECS[5::2])
    assert second.image.affine[2, 3] == 2
    assert server(**fields) == 0
    assert "already" in capsys.readouterr().out


@pytest.mark.skipif(not shutil.which("dcm2niix"), reason="dcm2niix is not installed")
@pytest.mark.parametrize(("ending", "pack"), [(".dcm", bytes), (".gz", gzip.compress)])
def test_dicom_is_converted_and_other_values_are_told(server, tmp_path, capsys, ending, pack):
    for number, b in enumerate((0, 1000, 1000), 1):  # dcm2niix writes no table for two volumes
        volume = gzip.decompress((DICOM / f"siemens_dwi_{b}.dcm.gz").read_bytes())
        volume = volume.replace(INSTANCE_NUMBER + b"2", INSTANCE_NUMBER + b"%d" % number)
        (tmp_path / "repo" / "in" / f"IM_{number}{ending}").write_bytes(pack(volume))
    assert server(shape=(128, 128, 48, 3), digest="another") == 1
    assert "its figures may differ" in capsys.readouterr().err
    assert np.loadtxt(tmp_path / "data" / "a" / "dwi.bval").tolist() == [0, 1000, 1000]


@needs_scans
def test_the_digests_are_those_of_the_scans():
    for name in ("uih_16dir", "cord_6dir_tiny"):
        assert fetch.digest(DATA / name) == scans.SCANS[name].digest


def test_tests_and_benchmarks_look_in_difusion_data_and_go_on_without_it(tmp_path):
    code = (
        "import runpy, sys; from tests.helpers import DATA, needs_scans;"
        "print(DATA, needs_scans.args);"
        "sys.argv[1:] = ['evaluation']; runpy.run_module('benchmarks', run_name='__main__')"
    )
    environment = os.environ | {"DIFUSION_DATA": str(tmp_path)}
    answer = subprocess.run(
        [sys.executable, "-c", code], cwd=ROOT, env=environment, capture_output=True, text=True
    )
    assert answer.returncode == 0, answer.stderr
    assert f"{tmp_path} (True,)" in answer.stdout
    assert f"trio_retest is not in {tmp_path}" in answer.stderr
