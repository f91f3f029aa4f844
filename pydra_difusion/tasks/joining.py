"""Denoising several series as one. It is one job, which writes to the current folder."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import attrs
from fileformats.generic import File
from pydra.compose.base import Outputs, Task

from pydra_difusion.scan.delivery import Delivery
from pydra_difusion.scan.source import ScanFiles
from pydra_difusion.settings import Runtime, Settings
from pydra_difusion.support.cluster import Needs
from pydra_difusion.support.version import CODE_VERSION
from pydra_difusion.tasks.inputs import Content, Series
from pydra_difusion.tasks.ports import DENOISED, ERROR, RESIDUAL, SIGMA, task


def denoise_joined(
    dwi: list[Series],
    bval: list[Content | None],
    bvec: list[Content | None],
    mask: list[Content | None],
    phase: list[Series | None],
    imaginary: list[Content | None],
    metadata: list[Content | None],
    noise_in: Content | None = None,
    with_residual: bool = False,
    with_error: bool = False,
    draws: int = 0,
    settings: Settings = Settings(),
    runtime: Runtime = Runtime(),
    code_version: str = CODE_VERSION,
) -> tuple[
    list[File], list[File], list[File], list[File | None], list[File | None], list[list[File]]
]:
    """Denoise series that `group_series` has put together. Each list has one item a series."""
    from pydra_difusion.method.files import denoise_files

    lists = dwi, bval, bvec, mask, phase, imaginary, metadata
    scans, here = [ScanFiles(*files) for files in zip(*lists, strict=True)], Path.cwd()
    asked = {"sigma": True, "residual": with_residual, "error": with_error}
    deliveries = []
    for place, files in enumerate(scans):
        named = here / f"denoised-{place}.nii", here / f"denoised-{place}.json"
        others = {name: here / f"{name}-{place}.nii" for name in asked if asked[name]}
        source, output_type = files.open(settings.b0_threshold), settings.output_type
        deliveries.append(Delivery.plan(files, source, output_type, *named, draws, True, **others))
    # A retry wipes the current folder, so the checkpoints and the model lie beside it.
    denoise_files(scans, deliveries, noise_in, None, settings, runtime, here.parent)
    denoised, sigma, residual, error = (
        [each.path(name) for each in deliveries] for name in ("denoised", *asked)
    )
    sidecars, drawn = [each.sidecar for each in deliveries], [each.draws for each in deliveries]
    return denoised, sidecars, sigma, residual, error, drawn


def joined_inputs(ports: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """The inputs for several series, from those that `Denoise` would take for each."""
    shared = {port: value for port, value in ports[0].items() if port != "model"}
    return shared | {port: [each.get(port) for each in ports] for port in ScanFiles._fields}


def joining_task(**inputs: Any) -> Task:
    """The task for these `inputs`. Error bars need several times the memory."""
    probes = inputs.get("with_error") or inputs.get("draws")
    return (DenoiseJoinedWithError if probes else DenoiseJoined)(**inputs)


def by_series(outputs: Outputs) -> list[SimpleNamespace]:
    """Outputs that are all lists with one item a series, as the outputs of each."""
    lists = {k: v for k, v in attrs.asdict(outputs, recurse=False).items() if isinstance(v, list)}
    rows = zip(*lists.values(), strict=True)
    return [SimpleNamespace(**dict(zip(lists, row, strict=True))) for row in rows]


_OUTPUTS = DENOISED | SIGMA | RESIDUAL | ERROR
_JOINING = Needs(gpu=True, resumes=True, memory_factor=2.25, cpu_minutes=60)
_PROBING = attrs.evolve(_JOINING, memory_factor=6, minutes=120, cpu_minutes=720)

DenoiseJoined = _JOINING(task(denoise_joined, "DenoiseJoined", **_OUTPUTS))
DenoiseJoinedWithError = _PROBING(task(denoise_joined, "DenoiseJoinedWithError", **_OUTPUTS))
