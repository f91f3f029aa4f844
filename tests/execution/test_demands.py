"""What is asked of SLURM, without it."""

import math
from types import SimpleNamespace

import pytest
from pydra.compose import python

from pydra_difusion import DifusionError, Runtime, Settings, load_config
from pydra_difusion.execution import Cluster, Needs, Resources, SlurmWorker, demands, submit
from pydra_difusion.scan.limits import memory_needed
from pydra_difusion.support.machine import available_memory
from pydra_difusion.tasks import EstimateNoise, Train
from tests.execution.standin import StandIn
from tests.helpers import toml

LARGE = (145, 174, 145, 288)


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


def pretend(monkeypatch, shape, is_complex=False):
    image = SimpleNamespace(shape=shape, is_complex=is_complex)
    monkeypatch.setattr(demands, "open_image", lambda _: image)


def test_a_larger_scan_gets_more_time_and_memory(dwi, monkeypatch):
    small = demands.resources_for(Train(dwi=dwi), Cluster())
    pretend(monkeypatch, LARGE)
    large = demands.resources_for(Train(dwi=dwi), Cluster())
    assert small.memory_gb < 8 < 10 < large.memory_gb  # it peaks at 9 GB if the head moved
    assert small.minutes < large.minutes


@pytest.mark.parametrize("port", ["phase", "imaginary", None])
def test_a_phase_gets_the_memory_without_which_the_job_would_refuse_it(dwi, monkeypatch, port):
    pretend(monkeypatch, LARGE, is_complex=port is None)
    task = EstimateNoise(dwi=dwi, **{port: dwi} if port else {})
    assert demands.resources_for(task, Cluster()).memory_gb * 1e9 > 4 * 4 * math.prod(LARGE)


def test_thousands_of_volumes_are_counted_by_their_covariance():
    assert 1.6e9 < memory_needed((20, 20, 6, 4096)) < 2e9  # its measured peak is the lower bound


def test_a_users_task_is_judged_by_what_it_declares_and_not_by_its_name():
    @python.define
    def Train(settings: dict) -> int:
        return 1

    task = Train(settings={"epochs": 3})
    assert demands.resources_for(task, Cluster()).gpus == 0
    Needs(gpu=True, resumes=True)(Train)
    request = demands.resources_for(task, Cluster(gpu=Resources(partition="g")))
    assert (request.gpus, request.partition, request.minutes) == (1, "g", 10)


def test_the_time_follows_the_steps_and_the_device(dwi):
    def minutes(steps, device="auto", **request):
        settings = Settings(steps=steps, batch=6, crop=26)
        task = Train(dwi=dwi, settings=settings, runtime=Runtime(device=device))
        return demands.resources_for(task, Cluster(gpu=Resources(**request))).minutes

    assert minutes(700) < 30 < 12 * 60 < minutes(10**6) < minutes(10**6, "cpu") == 48 * 60
    assert minutes(10**4, gpus=0) > 2 * minutes(10**4)
    assert minutes(10**6, minutes=5) == 5


def test_a_denoiser_without_a_network_asks_for_no_gpu(dwi):
    task = Train(dwi=dwi, settings=Settings(method="mppca"))
    assert demands.resources_for(task, Cluster()).gpus == 0


@pytest.mark.parametrize(
    ("theirs", "ours"),
    [
        ("--mem-per-cpu=2G", "--mem"),
        ("--mem-per-gpu=8G", "--mem"),
        ("--cpus-per-gpu=2", "--cpus-per-task"),
        ("--gpus=v100:1", "--gres"),
    ],
)
def test_our_option_gives_way_to_its_rival(dwi, tmp_path, monkeypatch, theirs, ours):
    slurm = StandIn(monkeypatch)
    slurm.endings = ["CANCELLED"]
    worker = SlurmWorker(cluster=Cluster(cpu=Resources(gpus=1, args=[theirs])))
    with pytest.raises(DifusionError, match="cancelled"):
        submit(EstimateNoise(dwi=dwi), tmp_path / "work", worker)
    sent = {option.partition("=")[0] for option in slurm.last_options}
    assert {"--mem", "--cpus-per-task", "--gres"} - sent == {ours}
    assert theirs in slurm.last_options


def test_memory_given_by_the_processor_is_known_to_the_job(monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "1")
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "2")
    assert available_memory() == 0
