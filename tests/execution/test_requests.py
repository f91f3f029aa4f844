"""What is asked of SLURM and of container engines, without either."""

from types import SimpleNamespace

import pytest

from pydra_difusion import Runtime, load_config
from pydra_difusion.execution import Cluster, Container, demands
from pydra_difusion.tasks import EstimateNoise, Train
from tests.helpers import toml


def test_tables_narrow_from_default_to_kind_to_name(dwi, tmp_path):
    tables = (
        '[slurm.gpu]\npartition = "g"\ncpus = 6\nargs = ["--qos=a"]\n[slurm.tasks.Train]\ncpus = '
        '3\nargs = ["--nice"]'
    )
    cluster = load_config(toml(tmp_path / "a.toml", tables)).slurm
    train = demands.resources_for(Train(dwi=dwi), cluster)
    assert (train.gpus, train.partition, train.cpus, train.args) == (
        1,
        "g",
        3,
        ("--qos=a", "--nice"),
    )
    for task in (EstimateNoise(dwi=dwi), Train(dwi=dwi, runtime=Runtime(device="cpu"))):
        request = demands.resources_for(task, cluster)
        assert (request.gpus, request.partition) == (0, None)


def test_a_larger_scan_gets_more_time_and_memory(dwi, monkeypatch):
    small = demands.resources_for(Train(dwi=dwi), Cluster())
    monkeypatch.setattr(demands, "_shapes", lambda _: [(145, 174, 145, 288)])
    large = demands.resources_for(Train(dwi=dwi), Cluster())
    assert small.memory_gb < 8 < large.memory_gb
    assert small.minutes < large.minutes


@pytest.mark.parametrize(
    ("engine", "flag"),
    [("docker", "--gpus=all"), ("podman", "--device=nvidia.com/gpu=all"), ("apptainer", "--nv")],
)
def test_each_engine_gets_its_mounts_and_gpu_flag(dwi, tmp_path, engine, flag):
    job = SimpleNamespace(cache_root=tmp_path / "work", task=EstimateNoise(dwi=dwi))
    with_gpu, without = (
        Container("image", engine, "id").wrap(["python", "x"], job, gpu) for gpu in (True, False)
    )
    assert flag in set(with_gpu) - set(without)
    assert f"{job.cache_root}:{job.cache_root}" in without
    assert {f"{path}:{path}:ro" for path in dwi.parent.iterdir()} <= set(without)
