"""``difusion doctor``."""

import shutil
import subprocess

from pydra_difusion.defaults import CONTAINER_ENGINES
from pydra_difusion.machine import available_memory, thread_budget
from pydra_difusion.method.registry import REGISTRY
from pydra_difusion.settings import Runtime
from pydra_difusion.version import versions


def run() -> None:
    """Print what this machine has."""
    found = versions() | {
        "device": _device(),
        "threads": str(thread_budget()),
        "memory": f"{available_memory() / 1e9:.1f} GB free",
        # sbatch would look for its controller, over DNS if it has no configuration
        "slurm": shutil.which("sbatch") or "not found",
        **{name: _version(name, "--version") for name in CONTAINER_ENGINES},
        **{
            e.program[0]: _version(e.program[0], "-version") for e in REGISTRY.values() if e.program
        },
    }
    for name, value in found.items():
        print(f"{name:15} {value}")


def _device() -> str:
    try:
        import torch

        from pydra_difusion.method.training.device import choose_compute
    except (ImportError, OSError) as error:
        return f"none: torch does not load ({error})"
    compute = choose_compute(Runtime())
    return (
        f"{compute}{f' ({torch.cuda.get_device_name()})' if compute.device.type == 'cuda' else ''}"
    )


def _version(program: str, option: str) -> str:
    if not shutil.which(program):
        return "not found"
    try:
        answer = subprocess.run(
            [program, option], capture_output=True, text=True, timeout=10, check=False
        )
    except (OSError, subprocess.TimeoutExpired):
        return "found, but does not answer"
    return (answer.stdout or answer.stderr).partition("\n")[0].strip("= ")
