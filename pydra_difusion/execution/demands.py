"""What a task needs of a cluster, from its declared `Needs` and the size of its scans."""

import math
from contextlib import suppress

import attrs
from pydra.compose.base import Task

from pydra_difusion.execution.cache import files_in
from pydra_difusion.scan.formats import Image, open_image
from pydra_difusion.scan.limits import Shape, memory_for_motion, memory_needed
from pydra_difusion.settings import ResolvedSettings, Settings
from pydra_difusion.support.cluster import Cluster, Needs, Resources
from pydra_difusion.support.errors import InputError

# Allowances on the generous side. A unit is the work of a step on 8 crops of 32² at width 48.
_UNIT = 8 * 32**2 * 48**2
_SECONDS_PER_STEP = 0.05
_GPU_SECONDS_PER_UNIT = 0.002
_CORE_SECONDS_PER_UNIT = 1.5
_SR3_OVER_SMALL = 4
_BLEND_OVER_ONE = 3
_MAX_USEFUL_CORES = 8
_MAX_TRAINING_MINUTES = 48 * 60  # few partitions allow more, and training goes on in a new job


def device_of(task: Task) -> str:
    """The device that a task was told to use."""
    return getattr(getattr(task, "runtime", None), "device", "auto")


def wants_gpu(task: Task) -> bool:
    """One that declares so does, unless it was told to use the CPU or has no network to run."""
    has_network = (_settings_of(task) or Settings()).entry.reusable
    return Needs.of(task).gpu and device_of(task) != "cpu" and has_network


def training_settings(task: Task) -> Settings | None:
    """Those of a task that trains a denoiser."""
    return _settings_of(task) if Needs.of(task).resumes else None


def resources_for(task: Task, cluster: Cluster) -> Resources:
    """The defaults, under the cluster's table for the task's kind, under that for its name."""
    images = _images(getattr(task, "dwi", task))
    shapes = [image.shape for image in images]
    parts = ("phase", "imaginary")
    has_phase = any(image.is_complex for image in images) or any(
        _images(getattr(task, port, None)) for port in parts
    )
    memory = sum(
        Needs.of(task).memory_factor * memory_needed(shape, has_phase) + memory_for_motion(shape)
        for shape in shapes
    )
    gpu = wants_gpu(task)
    default = Resources(
        gpus=int(gpu),
        cpus=getattr(getattr(task, "runtime", None), "threads", None) or (4 if gpu else 2),
        memory_gb=math.ceil((3 if gpu else 1) + memory / 1e9),
    )
    of_kind = default.under(cluster.gpu if gpu else cluster.cpu)
    request = of_kind.under(cluster.tasks.get(type(task).__name__, Resources()))
    return attrs.evolve(request, minutes=request.minutes or _minutes(task, shapes, request))


def _minutes(task: Task, shapes: list[Shape], request: Resources) -> int:
    needs = Needs.of(task)
    on_gpu = bool(request.gpus) and wants_gpu(task)
    pace = needs.minutes if on_gpu else needs.cpu_minutes or needs.minutes
    minutes = 10 + pace * sum(math.prod(shape) for shape in shapes) / 1e8
    if asked := training_settings(task):
        cores = min(request.cpus or 1, _MAX_USEFUL_CORES)
        a_unit = _GPU_SECONDS_PER_UNIT if on_gpu else _CORE_SECONDS_PER_UNIT / cores
        settings = asked.resolved()
        seconds = settings.steps * (_SECONDS_PER_STEP + a_unit * _units_per_step(settings, shapes))
        minutes = min(minutes + 10 + seconds / 60, _MAX_TRAINING_MINUTES)
    return math.ceil(minutes)


def _units_per_step(settings: ResolvedSettings, shapes: list[Shape]) -> float:
    largest_slice = max((math.prod(sorted(shape[:3])[1:]) for shape in shapes), default=128**2)
    pixels = settings.batch * min(settings.crop**2, largest_slice)
    units = pixels * settings.width**2 * settings.depth / _UNIT
    units *= _BLEND_OVER_ONE if settings.twin_network == "both" else 1
    return units * (_SR3_OVER_SMALL if settings.recipe.network == "sr3" else 1)


def _settings_of(task: Task) -> Settings | None:
    settings = getattr(task, "settings", None)
    return settings if isinstance(settings, Settings) else None


def _images(inputs: object) -> list[Image]:
    images = []
    for file in files_in(inputs):
        with suppress(InputError):
            images.append(open_image(min(file.fspaths)))
    return images
