"""Defining Pydra tasks and workflows, and the ports that they share."""

import inspect
from collections.abc import Callable, Iterator, Mapping
from types import ModuleType
from typing import Any

import attrs
from pydra.compose import python, workflow
from pydra.compose.base import Out, Task
from pydra.utils.hash import Cache, bytes_repr, register_serializer

from pydra_difusion.support.version import CODE_VERSION
from pydra_difusion.tasks.inputs import Content, Series

#: Inputs by name, each as the arguments of Pydra's ``arg``.
Ports = Mapping[str, Mapping[str, Any]]

_FILE_TYPES = {
    "bval": Content,
    "bvec": Content,
    "mask": Content,
    "phase": Series,
    "imaginary": Content,
    "metadata": Content,
}
#: The optional files of a scan, which a task takes as ``**files``.
SCAN_FILES: Ports = {
    port: {"type": kind | None, "default": None} for port, kind in _FILE_TYPES.items()
}
#: The same for several scans: each is a list with one item a scan.
SCAN_FILE_LISTS: Ports = {
    port: {"type": list[spec["type"]] | None, "default": None}  # type: ignore[valid-type]
    for port, spec in SCAN_FILES.items()
}

#: Help for the inputs that many tasks have. A task's own docstring overrides it.
HELP = {
    "dwi": "A raw 4D DWI series. If it is complex, so is the result.",
    "bval": "The b-values (default: found beside dwi).",
    "bvec": "The gradient directions, or an MRtrix gradient table (default: found beside dwi).",
    "mask": "Denoise only inside this mask. Voxels outside it keep their raw values.",
    "phase": "The phase, if dwi is a magnitude. The result is a magnitude with no noise floor.",
    "imaginary": "The imaginary part, if dwi is the real part. The result is as with phase.",
    "metadata": "The scan's JSON sidecar (default: found beside dwi).",
    "noise_in": "A map of σ, or noise-only volumes, to use instead of estimating the noise.",
    "coils": "The number of coils in a sum-of-squares magnitude, or 'auto'.",
    "output_type": "The output_type of the settings, so that it is checked before training.",
    "denoised": "The denoised series, from Sample.",
    "error": "The expected RMS error of each denoised value, for the viewer to show.",
    "noise": "The noise estimate from EstimateNoise.",
    "model": "A trained model.",
    "image": "The series to score, on the grid of dwi.",
    "regions": "The regions from FindRegions.",
    "reference": "A clean image or a repeat scan.",
    "compare": "Other denoisers to run, by name.",
    "sidecar": "The record of the denoising run.",
    "sigma": "The noise level σ as an image.",
    "with_error": "Whether to also write a 4D map of the expected RMS error.",
    "with_residual": "Whether to also write the residual (raw minus denoised).",
    "draws": "How many simulated repeats of the result to write, for error bars.",
    "title": "The heading of the report.",
    "b0_threshold": "The highest b-value that counts as b = 0, in s/mm².",
    "settings": "The denoising settings.",
    "evaluation": "The evaluation settings.",
    "runtime": "The device, threads and verbosity. Changing them keeps cached results.",
    "labels": "A label image on the grid of dwi. Each measure is reported for each of its regions.",
    "label_names": "A lookup table of label names.",
    "scan": "The scan and its alignment, from PrepareEvaluation.",
    "probes": "The altered copies of the scan and its repeat, from PrepareEvaluation.",
    "repeat": "A second acquisition of the same head, with the same protocol.",
    "focus": "A mask of the only voxels that a classical denoiser need denoise.",
    "failed": "Why each denoiser that was dropped from compare failed, for the report.",
}
DENOISED = {
    "denoised": "The denoised series.",
    "sidecar": "The acquisition's fields, the settings, warnings and the self-check, in JSON.",
}
ERROR = {
    "error": "The expected RMS error of each value, if it was asked for.",
    "drawn": "Simulated repeats of the result. A measure's spread over them is its uncertainty.",
}
TABLES = {
    "out_bval": "The b-values of the denoised series, if it has any.",
    "out_bvec": "The gradient directions of the denoised series in FSL's frame, if it has any.",
}
RESIDUAL = {"residual": "The raw series minus the denoised one, if that was asked for."}
SIGMA = {"sigma": HELP["sigma"]}


@attrs.define(kw_only=True)
class _VersionedOutput(Out):
    """An output whose declaration puts this package's code into the cache key.

    Pydra hashes a task's body and the declaration of its outputs, but not what the body calls.
    """

    help: str
    code_version: str = CODE_VERSION


def _task_bytes(instance: Task, cache: Cache) -> Iterator[bytes]:
    """A split task is hashed as the input of a workflow, without its outputs."""
    yield CODE_VERSION.encode()
    yield from bytes_repr.dispatch(Task)(instance, cache)


def task(
    function: Callable, name: str, shared: Ports | None = None, /, **outputs: str
) -> type[Task]:
    """Define a Pydra task, which the caller must bind to `name`.

    It is pickled by that name, not as bytecode, so a job can run under an image's own Python.
    (As a decorator, ``python.define`` would also give it an unstable hash.)

    Parameters
    ----------
    shared : Ports
        More inputs, which `function` takes as keyword arguments.
    **outputs : str
        The help of each output, in the order in which `function` returns them.
    """
    return _define(python, function, name, shared or {}, outputs)


def define_workflow(
    constructor: Callable, name: str, shared: Ports | None = None, /, **outputs: str
) -> type[Task]:
    """Define a Pydra workflow, as `task` does a task."""
    return _define(workflow, constructor, name, shared or {}, outputs)


def _define(
    kind: ModuleType, function: Callable, name: str, shared: Ports, outputs: Mapping[str, str]
) -> type[Task]:
    inputs = {
        port: kind.arg(help=HELP[port])
        for port in inspect.signature(function).parameters
        if port in HELP and f"\n    {port} :" not in (function.__doc__ or "")
    }
    inputs |= {port: kind.arg(**{"help": HELP.get(port), **spec}) for port, spec in shared.items()}
    declared = {port: _VersionedOutput(help=text) for port, text in outputs.items()}
    defined = kind.define(function, inputs=inputs, outputs=declared, name=name)
    defined.__module__ = defined.Outputs.__module__ = function.__module__
    defined.Outputs.__qualname__ = f"{name}.Outputs"
    register_serializer(defined, _task_bytes)
    return defined
