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
from pydra_difusion.tasks.denoising import list_scans
from pydra_difusion.tasks.inputs import Content, Series
from pydra_difusion.tasks.ports import DENOISED, ERROR, RESIDUAL, SCAN_FILE_LISTS, SIGMA, task


def denoise_joined(
    dwi: list[Series],
    noise_in: Content | None = None,
    with_residual: bool = False,
    with_error: bool = False,
    draws: int = 0,
    settings: Settings = Settings(),
    runtime: Runtime = Runtime(),
    **files: Any,
) -> tuple[
    list[File], list[File], list[File], list[File | None], list[File | None], list[list[File]]
]:
    """Denoise a group from `group_series` as one scan. Each list has one item a series."""
    from pydra_difusion.method.files import denoise_files

    scans = list_scans(dwi, files)
    here = Path.cwd()
    wanted = {"sigma": True, "residual": with_residual, "error": with_error}
    deliveries = []
    for index, scan in enumerate(scans):
        paths = here / f"denoised-{index}.nii", here / f"denoised-{index}.json"
        others = {name: here / f"{name}-{index}.nii" for name in wanted if wanted[name]}
        source = scan.open(settings.b0_threshold)
        deliveries.append(
            Delivery.plan(scan, source, settings.output_type, *paths, draws, True, **others)
        )
    # A retry wipes the current folder, so the checkpoints and the model lie beside it.
    denoise_files(scans, deliveries, noise_in, None, settings, runtime, here.parent)
    denoised, sigma, residual, error = (
        [each.path(name) for each in deliveries] for name in ("denoised", *wanted)
    )
    sidecars = [each.sidecar for each in deliveries]
    return denoised, sidecars, sigma, residual, error, [each.draws for each in deliveries]


def joined_inputs(ports: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """Merge the inputs that `Denoise` would take for each series into those of the group."""
    shared = {port: value for port, value in ports[0].items() if port != "model"}
    return shared | {port: [each.get(port) for each in ports] for port in ScanFiles._fields}


def joining_task(**inputs: Any) -> Task:
    """Choose the task for these `inputs`. Error bars need several times the memory."""
    probes = inputs.get("with_error") or inputs.get("draws")
    return (DenoiseJoinedWithError if probes else DenoiseJoined)(**inputs)


def by_series(outputs: Outputs) -> list[SimpleNamespace]:
    """Split a group's outputs, which are lists, into the outputs of each series."""
    lists = {k: v for k, v in attrs.asdict(outputs, recurse=False).items() if isinstance(v, list)}
    rows = zip(*lists.values(), strict=True)
    return [SimpleNamespace(**dict(zip(lists, row, strict=True))) for row in rows]


_OUTPUTS = DENOISED | SIGMA | RESIDUAL | ERROR
_JOINING = Needs(gpu=True, resumes=True, memory_factor=2.25, cpu_minutes=60)
_PROBING = attrs.evolve(_JOINING, memory_factor=6, minutes=120, cpu_minutes=720)

DenoiseJoined = _JOINING(task(denoise_joined, "DenoiseJoined", SCAN_FILE_LISTS, **_OUTPUTS))
DenoiseJoinedWithError = _PROBING(
    task(denoise_joined, "DenoiseJoinedWithError", SCAN_FILE_LISTS, **_OUTPUTS)
)
