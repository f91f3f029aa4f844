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

        from pydra_difusion.method.training import accelerator
        from pydra_difusion.method.training.device import choose_compute
    except (ImportError, OSError) as error:
        return {"device": f"none: torch does not load ({error})"}
    name = accelerator.default_accelerator()
    if not (obstacle := accelerator.find_obstacle(name)):
        card = torch.cuda.get_device_name() if name == "cuda" else "Apple silicon"
        return {"device": f"{choose_compute(Runtime(device=name))} ({card})"}
    found = {"device": str(choose_compute(Runtime(device="cpu")))}
    # A container that was started without its GPU shows no sign of one, but for its build of torch.
    if accelerator.has_a_gpu() or torch.backends.cuda.is_built():
        found["gpu"] = f"cannot be used: {obstacle.cause}. {obstacle.hint}."
    if "gpu" in found and name == "cuda":
        query = "--query-gpu=name,compute_cap,driver_version", "--format=csv"
        found["nvidia-smi"] = _answer("nvidia-smi", *query, lines=2)
    return found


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
