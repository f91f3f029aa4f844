"""What container engines are told, heard by stand-ins for them."""

import os
import pickle
import re
import runpy
import shutil
import subprocess
from pathlib import PosixPath
from types import SimpleNamespace

import pytest

from pydra_difusion import InputError
from pydra_difusion.execution import Container
from pydra_difusion.tasks import EstimateNoise
from tests.helpers import ROOT

PROGRAMS = {
    "docker": 'printf "%s\\n" "$@"',
    "podman": 'printf "%s\\n" "$@"',
    "apptainer": 'printf "%s\\n" "$@"; env | grep ^APPTAINERENV_',
    # As in a job's cgroup, where the node's third and fourth GPUs are numbered 0 and 1.
    "nvidia-smi": 'case $* in *--id=0,1) printf "GPU-c\\nGPU-d\\n" ;; *) echo No devices ;; esac',
}


@pytest.fixture
def heard(dwi, tmp_path):
    for name, script in PROGRAMS.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{script}\nexit 0\n")
        (tmp_path / name).chmod(0o755)

    def heard(engine, gpu=False, **environment):
        container = Container("image", engine, "0" * 16)
        root = container.make_cache(tmp_path / "work")
        job = SimpleNamespace(cache_root=root, task=EstimateNoise(dwi=dwi))
        environment["PATH"] = f"{tmp_path}:{os.environ['PATH']}"
        command = container.wrap(["python", "x y"], job, gpu)
        return subprocess.check_output(command, env=environment, text=True).splitlines()

    return heard


@pytest.mark.parametrize("engine", ["docker", "podman", "apptainer"])
def test_each_engine_gets_the_cache_the_checkpoints_and_the_inputs(heard, dwi, tmp_path, engine):
    words = heard(engine)
    writable = (tmp_path / "work" / name for name in ("image-" + "0" * 16, "checkpoints"))
    assert {f"{path}:{path}" for path in writable} <= set(words)
    assert {f"{path}:{path}:ro" for path in dwi.parent.iterdir()} <= set(words)
    assert words[-1] == "x y"
    assert not any("gpu" in word or word == "--nv" for word in words if word.startswith("--"))


@pytest.mark.parametrize(
    ("visible", "of_the_job", "docker", "podman"),
    [
        (None, None, ["all"], ["all"]),
        ("0,1", "2,3", ['"device=GPU-c,GPU-d"'], ["GPU-c", "GPU-d"]),
        ("0", "2", ['"device=2"'], ["2"]),
        ("MIG-a", "2", ['"device=MIG-a"'], ["MIG-a"]),
        ("", None, [], []),
    ],
)
def test_a_container_gets_its_jobs_own_gpus(heard, visible, of_the_job, docker, podman):
    given = {"CUDA_VISIBLE_DEVICES": visible, "SLURM_JOB_GPUS": of_the_job}
    given = {name: value for name, value in given.items() if value is not None}
    for engine, option, expected in (
        ("docker", "--gpus=", docker),
        ("podman", "--device=nvidia.com/gpu=", podman),
    ):
        words = heard(engine, True, **given)
        assert words[0] == "run"
        assert sorted(w.removeprefix(option) for w in words if w.startswith(option)) == expected


def test_apptainer_gets_only_what_a_job_needs_of_the_environment(heard):
    words = heard("apptainer", True, PYTHONHOME="/x", SLURM_JOB_ID="7", CUDA_VISIBLE_DEVICES="1")
    assert {"--cleanenv", "--nv"} <= set(words)
    assert {word for word in words if word.startswith("APPTAINERENV_")} == {
        "APPTAINERENV_SLURM_JOB_ID=7",
        "APPTAINERENV_CUDA_VISIBLE_DEVICES=1",
    }


def test_the_users_groups_are_kept_and_selinux_does_not_deny_the_mounts(heard, monkeypatch):
    monkeypatch.setattr(os, "getuid", lambda: 1000)
    monkeypatch.setattr(os, "getgroups", lambda: [27, 5000])
    assert {"--group-add=5000", "--security-opt=label=disable"} <= set(heard("docker"))
    assert {"--group-add=keep-groups", "--security-opt=label=disable"} <= set(heard("podman"))


def test_a_comma_behind_a_link_is_refused(heard, dwi, tmp_path):
    dwi.symlink_to(dwi.rename(tmp_path / "a,b.nii.gz"))
    with pytest.raises(InputError, match=r"a,b\.nii\.gz: cannot be mounted"):
        heard("apptainer")


def test_a_path_pickled_by_python_3_13_opens():
    assert pickle.loads(b"cpathlib._local\nPosixPath\n(V/data\ntR.") == PosixPath("/data")


@pytest.mark.parametrize(
    ("given", "added"),
    [
        ("/in /out participant --participant_label 01", True),
        ("--participant_label 01 --nprocs 2 /in /out group", True),
        ("bids out participant", True),
        ("bids /in /out participant", False),
        ("denoise in.nii out.nii", False),
        ("demo --out group", False),
        ("cache work prune", False),
        ("--help", False),
        ("", False),
    ],
)
def test_the_images_entry_point_takes_a_bids_apps_arguments_and_any_command(given, added):
    with_command = runpy.run_path(ROOT / "containers" / "entrypoint.py")["with_command"]
    assert with_command(given.split()) == ["bids"] * added + given.split()


@pytest.mark.parametrize(
    ("cuda", "wheel", "torch"),
    [
        (None, False, "torch==2.7.1"),
        ("13.0.1", False, "torch==2.13"),
        ("11.8.0", True, "wheels/torch-2.whl"),
        ("11.8.0", False, None),
    ],
)
def test_the_image_takes_the_build_of_torch_for_its_cuda(tmp_path, cuda, wheel, torch):
    (tmp_path / "pip").write_text('#!/bin/sh\necho "$2"; cat "$4"\n')
    (tmp_path / "pip").chmod(0o755)
    cuda = cuda or re.search(r"ARG CUDA=(.+)", (ROOT / "Dockerfile").read_text())[1]
    script = shutil.copy(ROOT / "containers/install.sh", tmp_path)
    (tmp_path / "requirements.txt").write_text("numpy==2\ntorch==2.13\n")
    if wheel:
        (tmp_path / "wheels").mkdir()
        (tmp_path / torch).touch()
    environment = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "TMPDIR": tmp_path}
    said = subprocess.run([script, cuda, "source"], env=environment, capture_output=True, text=True)
    installed = said.stdout.removeprefix(f"{tmp_path}/").split()
    assert (said.returncode, installed) == ((0, [torch, "numpy==2"]) if torch else (2, []))
