"""What a task needs of a cluster, judged from its kind and the size of its scans."""

import math
from contextlib import suppress

from fileformats.generic import File
from pydra.compose.base import Task

from pydra_difusion.errors import InputError
from pydra_difusion.execution.cache import fields_of, values_in
from pydra_difusion.resources import GPU_TASKS, Cluster, Resources
from pydra_difusion.scan.formats import open_image
from pydra_difusion.scan.limits import Shape, memory_needed

_TRAINING_MINUTES = {"fast": 10, "default": 20, "best": 60, "published": 600}
_ONE_COPY = (*GPU_TASKS, "EstimateNoise", "MergeShards")
_SLOW_TASKS = ("RunPeer", "TrackBundle", "SampleShard")


def device_of(task: Task) -> str:
    """The device that a task was told to use."""
    return getattr(getattr(task, "runtime", None), "device", "auto")


def wants_gpu(task: Task) -> bool:
    """Training and sampling do, unless they were told to use the CPU."""
    return type(task).__name__ in GPU_TASKS and device_of(task) != "cpu"


def resumes(task: Task) -> bool:
    """Whether a second attempt starts from where the first one ended."""
    return type(task).__name__ in ("Train", "TrainShared")


def resources_for(task: Task, cluster: Cluster) -> Resources:
    """The defaults, under the cluster's table for the task's kind, under that for its name."""
    name, shapes = type(task).__name__, _shapes(task)
    values = sum(math.prod(shape) for shape in shapes)
    copies = 1.25 if name in _ONE_COPY else 2.5  # measures hold two series, and float64
    minutes = 10 + values / 1e8 * (120 if name in _SLOW_TASKS else 10)
    if resumes(task):
        minutes += _TRAINING_MINUTES[task.settings.preset]
    gpu = wants_gpu(task)
    default = Resources(
        gpus=int(gpu),
        cpus=getattr(getattr(task, "runtime", None), "threads", None) or (4 if gpu else 2),
        memory_gb=math.ceil((3 if gpu else 1) + copies * sum(map(memory_needed, shapes)) / 1e9),
        minutes=math.ceil(minutes),
    )
    of_kind = default.under(cluster.gpu if gpu else cluster.cpu)
    return of_kind.under(cluster.request_named(name))


def _shapes(task: Task) -> list[Shape]:
    shapes = []
    for file in values_in(getattr(task, "dwi", fields_of(task)), File):
        with suppress(InputError):
            shapes.append(open_image(file.fspath).shape)
    return shapes
