"""``difusion doctor``."""

import shutil
import subprocess

from pydra_difusion.method.registry import REGISTRY
from pydra_difusion.settings import Runtime
from pydra_difusion.support.defaults import CONTAINER_ENGINES
from pydra_difusion.support.machine import available_memory, thread_budget
from pydra_difusion.support.version import versions


def run() -> None:
    """Print what this machine has."""
    found = versions() | {
        **_devices(),
        "threads": str(thread_budget()),
        "memory": f"{available_memory() / 1e9:.1f} GB free",
        # sbatch would look for its controller, over DNS if it has no configuration
        "slurm": shutil.which("sbatch") or "not found",
        **{name: _answer(name, "--version") for name in CONTAINER_ENGINES},
        **{e.program[0]: _answer(e.program[0], "-version") for e in REGISTRY.values() if e.program},
    }
    for name, value in found.items():
        print(f"{name:15} {value}")


def _devices() -> dict[str, str]:
    """The device that ``auto`` takes, and what stands in the way of a GPU that it cannot take."""
    try:
        import torch

        from pydra_difusion.method.training import device
    except (ImportError, OSError) as error:
        return {"device": f"none: torch does not load ({error})"}
    if not (obstacle := device.cuda_obstacle()):
        return {"device": f"{device.choose_compute(Runtime())} ({torch.cuda.get_device_name()})"}
    if not (device.has_a_gpu() or device.was_given_a_gpu()):
        return {"device": str(device.choose_compute(Runtime()))}
    query = "--query-gpu=name,compute_cap,driver_version", "--format=csv"
    return {
        "device": str(device.choose_compute(Runtime(device="cpu"))),
        "gpu": f"cannot be used: {obstacle}. {device.cure_for(obstacle)}.",
        "nvidia-smi": _answer("nvidia-smi", *query, lines=2),
    }


def _answer(program: str, *options: str, lines: int = 1) -> str:
    if not shutil.which(program):
        return "not found"
    try:
        answer = subprocess.run(
            [program, *options], capture_output=True, text=True, timeout=10, check=False
        )
    except (OSError, subprocess.TimeoutExpired):
        return "found, but does not answer"
    return ": ".join((answer.stdout or answer.stderr).splitlines()[:lines]).strip("= ")
