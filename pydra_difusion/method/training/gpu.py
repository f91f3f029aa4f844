"""Whether a GPU can really be used, and if not, why."""

import os
import re
import warnings
from pathlib import Path

import torch

_OUT_OF_MEMORY = re.compile(r"out of memory|_ALLOC_FAILED|Invalid buffer size")


def cuda_obstacle() -> str | None:
    """Why torch cannot compute on CUDA here, or ``None`` if it can.

    Only running a kernel shows it: torch calls a GPU available that its build has no code for.
    """
    with warnings.catch_warnings(action="ignore"):  # the error says the same, and more surely
        try:
            if not torch.cuda.is_available():
                if not torch.backends.cuda.is_built():
                    return f"torch {torch.__version__} is built without CUDA"
                torch.cuda.init()
                return f"torch {torch.__version__} finds no such device here"
            _run_a_kernel()
        except (RuntimeError, AssertionError, torch.cuda.DeferredCudaCallError) as error:
            said = re.split(r"\n|\. Please", str(error).strip())[0].rstrip(".")
            return f'torch {torch.__version__} says "{said}"'
    return None


def cure_for(obstacle: str) -> str:
    """What to do about a `cuda_obstacle`."""
    if _OUT_OF_MEMORY.search(obstacle) or "busy" in obstacle:
        return "Wait until the GPU is free, or use device cpu"
    return (
        "Install a build of torch that suits the GPU and its driver (CUDA 12.6 from Maxwell to "
        "Hopper; CUDA 13, with driver 580, from Turing on), or use device cpu"
    )


def was_given_a_gpu() -> bool:
    """Whether SLURM has set a GPU aside for this process."""
    return not _hidden() and any(map(os.environ.get, ("SLURM_JOB_GPUS", "SLURM_STEP_GPUS")))


def has_a_gpu() -> bool:
    """Whether an NVIDIA GPU is here for this process, whatever torch makes of it."""
    if _hidden() or ("SLURM_JOB_ID" in os.environ and not was_given_a_gpu()):
        return False
    with warnings.catch_warnings(action="ignore"):
        return torch.cuda.is_available() or bool(_device_files())


def is_out_of_memory(error: RuntimeError) -> bool:
    """Only CUDA's allocator has an error class for it; MPS, cuBLAS and cuDNN say it in words."""
    return isinstance(error, torch.OutOfMemoryError) or bool(_OUT_OF_MEMORY.search(str(error)))


def _run_a_kernel() -> None:
    image = torch.ones(1, 1, 3, 3, device="cuda")
    torch.nn.functional.conv2d(image, image).item()


def _device_files() -> list[Path]:
    return list(Path("/dev").glob("nvidia[0-9]*"))


def _hidden() -> bool:
    return os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1", "NoDevFiles")


def has_room(device: torch.device, size: int) -> bool:
    """Whether `size` bytes of data would leave a GPU at least as much to work in."""
    if device.type == "mps":
        return 2 * size < torch.mps.recommended_max_memory()
    return device.type != "cuda" or 2 * size < torch.cuda.mem_get_info(device)[0]
