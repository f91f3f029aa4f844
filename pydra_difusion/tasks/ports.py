"""Defining tasks and workflows so that every port has help."""

import inspect
from collections.abc import Callable, Mapping
from types import ModuleType

from pydra.compose import python, workflow
from pydra.compose.base import Task

#: The ports that many tasks have. The others have their help in the task's own docstring.
COMMON_INPUTS = {
    "dwi": "A raw 4D DWI series. If it is complex, so is the result.",
    "bval": "Its b-values; if not given, those beside it.",
    "bvec": "Its directions, or MRtrix's four columns; if not given, those beside it.",
    "mask": "Where to denoise; the rest comes back as it was.",
    "phase": "The phase of a magnitude dwi. The result is then a magnitude with no noise floor.",
    "imaginary": "The imaginary part, if dwi is the real one. The result is then as with phase.",
    "metadata": "The scan's JSON sidecar; if not given, the one beside it.",
    "noise_in": "A map of σ, or volumes of noise alone, to use in place of the estimate.",
    "coils": "The coils that the magnitude is the root sum of squares of, or 'auto'.",
    "output_type": "That of the settings. A scan that cannot give it is refused before training.",
    "noise": "The estimate from EstimateNoise.",
    "model": "A trained model.",
    "image": "The series to score, on the grid of dwi.",
    "regions": "The regions from FindRegions.",
    "reference": "A clean image or a repeat scan.",
    "compare": "Other denoisers to run, by name.",
    "sidecar": "The record of the denoising run.",
    "sigma": "The noise level σ as an image.",
    "with_error": "Whether to give the expected RMS error of each value too.",
    "with_residual": "Whether to give the residual too.",
    "draws": "How many plausible versions of the denoised series to give too.",
    "title": "The heading of the report.",
    "b0_threshold": "The highest b-value of a b0, in s/mm².",
    "settings": "Everything that shapes the result.",
    "evaluation": "The choices of the evaluation.",
    "runtime": "Where and how loudly to compute. It enters no cache key.",
    "code_version": "Never read: it puts this package's code into the cache key.",
}
DENOISED = {
    "denoised": "The denoised series.",
    "sidecar": "The acquisition's fields, the settings, warnings and the self-check, in JSON.",
}
ERROR = {
    "error": "The expected RMS error of each value, if it was asked for.",
    "drawn": "The draws, whose spread is the uncertainty of whatever is computed from them.",
}
TABLES = {
    "out_bval": "The b-values of the denoised series, if it has any.",
    "out_bvec": "Its directions in FSL's frame, if it has any.",
}
RESIDUAL = {"residual": "The raw series less the denoised one, if that was asked for."}
SIGMA = {"sigma": COMMON_INPUTS["sigma"]}


def task(function: Callable[..., object], name: str, /, **outputs: str) -> type[Task]:
    """A Pydra task with these `outputs` and their help. The caller binds it to `name`.

    It is pickled by that name, not as bytecode, so a job can run under an image's own Python.
    (As a decorator, ``python.define`` would also give it an unstable hash.)
    """
    return _define(python, function, name, outputs)


def wired(constructor: Callable[..., object], name: str, /, **outputs: str) -> type[Task]:
    """A Pydra workflow with these `outputs` and their help. It too is pickled by `name`."""
    return _define(workflow, constructor, name, outputs)


def _define(
    kind: ModuleType, function: Callable[..., object], name: str, outputs: Mapping[str, str]
) -> type[Task]:
    inputs = {
        port: kind.arg(help=COMMON_INPUTS[port])
        for port in inspect.signature(function).parameters
        if port in COMMON_INPUTS and f"\n    {port} :" not in (function.__doc__ or "")
    }
    ports = {port: kind.out(help=text) for port, text in outputs.items()}
    defined = kind.define(function, inputs=inputs, outputs=ports, name=name)
    defined.__module__ = defined.Outputs.__module__ = function.__module__
    defined.Outputs.__qualname__ = f"{name}.Outputs"
    return defined
