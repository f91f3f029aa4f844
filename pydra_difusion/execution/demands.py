"""What a task needs of a cluster, judged from its kind and the size of its scans."""

import math
from contextlib import suppress

import attrs
from fileformats.generic import File
from pydra.compose.base import Task

from pydra_difusion.execution.cache import fields_of, values_in
from pydra_difusion.resources import GPU_TASKS, Cluster, Resources
from pydra_difusion.scan.formats import open_image
from pydra_difusion.scan.limits import Shape, memory_for_motion, memory_needed
from pydra_difusion.settings import ResolvedSettings, Settings
from pydra_difusion.support.errors import InputError

# Allowances on the generous side. A unit is the work of a step on 8 crops of 32² at width 48.
_UNIT = 8 * 32**2 * 48**2
_SECONDS_A_STEP, _GPU_SECONDS_A_UNIT, _CORE_SECONDS_A_UNIT = 0.05, 0.002, 1.5
_SR3_OVER_SMALL, _CPU_OVER_GPU_SAMPLING, _MOST_USEFUL_CORES = 4, 6, 8
_BLEND_OVER_ONE = 3
_LONGEST_TRAINING = 48 * 60  # minutes; few partitions allow more, and training goes on in a new job
_ONE_COPY = (*GPU_TASKS, "EstimateNoise", "MergeShards")
_SLOW_TASKS = ("RunPeer", "TrackBundle", "SampleShard")


def device_of(task: Task) -> str:
    """The device that a task was told to use."""
    return getattr(getattr(task, "runtime", None), "device", "auto")


def wants_gpu(task: Task) -> bool:
    """Training and sampling do, unless they were told to use the CPU or have no network to run."""
    if type(task).__name__ not in GPU_TASKS or device_of(task) == "cpu":
        return False
    return getattr(task, "settings", Settings()).entry.reusable


def resumes(task: Task) -> bool:
    """Whether a second attempt starts from where the first one ended."""
    return type(task).__name__ in ("Train", "TrainShared")


def resources_for(task: Task, cluster: Cluster) -> Resources:
    """The defaults, under the cluster's table for the task's kind, under that for its name."""
    name, shapes = type(task).__name__, _shapes(task)
    copies = 1.25 if name in _ONE_COPY else 2.5  # measures hold two series, and float64
    memory = sum(copies * memory_needed(shape) + memory_for_motion(shape) for shape in shapes)
    gpu = wants_gpu(task)
    default = Resources(
        gpus=int(gpu),
        cpus=getattr(getattr(task, "runtime", None), "threads", None) or (4 if gpu else 2),
        memory_gb=math.ceil((3 if gpu else 1) + memory / 1e9),
    )
    of_kind = default.under(cluster.gpu if gpu else cluster.cpu)
    request = of_kind.under(cluster.request_named(name))
    return attrs.evolve(request, minutes=request.minutes or _minutes(task, shapes, request))


def _minutes(task: Task, shapes: list[Shape], request: Resources) -> int:
    name, on_gpu = type(task).__name__, bool(request.gpus) and wants_gpu(task)
    pace = 120 if name in _SLOW_TASKS else 10  # minutes for 100 million values
    if name in ("Sample", "SampleShard") and not on_gpu:
        pace *= _CPU_OVER_GPU_SAMPLING
    minutes = 10 + pace * sum(math.prod(shape) for shape in shapes) / 1e8
    if resumes(task):
        cores = min(request.cpus or 1, _MOST_USEFUL_CORES)
        a_unit = _GPU_SECONDS_A_UNIT if on_gpu else _CORE_SECONDS_A_UNIT / cores
        settings = task.settings.resolved()
        seconds = settings.steps * (_SECONDS_A_STEP + a_unit * _units_a_step(settings, shapes))
        minutes = min(minutes + 10 + seconds / 60, _LONGEST_TRAINING)
    return math.ceil(minutes)


def _units_a_step(settings: ResolvedSettings, shapes: list[Shape]) -> float:
    largest_slice = max((math.prod(sorted(shape[:3])[1:]) for shape in shapes), default=128**2)
    pixels = settings.batch * min(settings.crop**2, largest_slice)
    units = pixels * settings.width**2 * settings.depth / _UNIT
    units *= _BLEND_OVER_ONE if settings.twin_network == "both" else 1
    return units * (_SR3_OVER_SMALL if settings.recipe.network == "sr3" else 1)


def _shapes(task: Task) -> list[Shape]:
    shapes = []
    for file in values_in(getattr(task, "dwi", fields_of(task)), File):
        with suppress(InputError):
            shapes.append(open_image(file.fspath).shape)
    return shapes
