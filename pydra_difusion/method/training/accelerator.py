"""Whether a GPU is here and computes rightly, and if not, why and what to do."""

import copy
import os
import re
import warnings
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, nn

from pydra_difusion.method.networks.unet import SmallUNet

_OUT_OF_MEMORY = r"out of memory|_ALLOC_FAILED|Invalid buffer size"
#: What to do, by the words of torch's error.
_HINTS = {
    f"{_OUT_OF_MEMORY}|busy": "Wait until the GPU is free",
    "no NVIDIA driver": (
        "Start the container with --nv (Apptainer) or --gpus all (Docker), or outside a container "
        "install NVIDIA's driver"
    ),
    "No CUDA GPUs": "Ask for a GPU for this job, and check CUDA_VISIBLE_DEVICES",
}
_OTHER_CUDA_BUILD = (
    "Install a build of torch that suits the GPU and its driver (CUDA 12.6 from Maxwell to "
    "Hopper; CUDA 13, with driver 580, from Turing on)"
)
_OTHER_RELEASE = "Try another release of torch"
#: TF32 rounds each factor by up to 0.0005, and a faulty kernel is wrong by the size of its result.
_MAX_RELATIVE_ERROR = 0.02


class Obstacle(NamedTuple):
    """Why an accelerator cannot be used, and what to do about it."""

    cause: str
    remedy: str

    @property
    def hint(self) -> str:
        """The remedy, with the way round it."""
        return f"{self.remedy}, or use device cpu"


def default_accelerator() -> str:
    """The kind of GPU that this machine may have."""
    return "mps" if torch.backends.mps.is_available() else "cuda"


def device_named(name: str) -> torch.device:
    """CUDA's is the caller's current card, by number, so that every thread takes the same one."""
    return torch.device(name, torch.cuda.current_device()) if name == "cuda" else torch.device(name)


def find_obstacle(name: str) -> Obstacle | None:
    """Why torch cannot compute on ``cuda`` or ``mps`` here, or ``None`` if it can.

    Only a trial shows it. torch calls a GPU available that its build has no code for, and some
    releases convolve wrongly on MPS without any error (pytorch/pytorch#192212).
    """
    ours = f"torch {torch.__version__}"
    if name == "cuda" and not torch.backends.cuda.is_built():
        return Obstacle(f"{ours} is built without CUDA", _OTHER_CUDA_BUILD)
    if name == "mps" and not torch.backends.mps.is_available():
        return Obstacle(f"{ours} finds no such device here", "Run on a Mac with Apple silicon")
    try:
        with warnings.catch_warnings(action="ignore"):  # the error says the same, and more surely
            error = _error_against_the_cpu(device_named(name))
    except (RuntimeError, AssertionError, torch.cuda.DeferredCudaCallError) as failure:
        said = re.split(r"\n|\. Please", str(failure).strip())[0].rstrip(".")
        known = (hint for words, hint in _HINTS.items() if re.search(words, said))
        remedy = next(known, _OTHER_CUDA_BUILD if name == "cuda" else _OTHER_RELEASE)
        return Obstacle(f'{ours} says "{said}"', remedy)
    if error <= _MAX_RELATIVE_ERROR:
        return None
    cause = f"{ours} computes wrongly on it, {error:.0%} off the CPU's result in a trial"
    return Obstacle(cause, _OTHER_RELEASE)


def was_given_a_gpu() -> bool:
    """Whether SLURM has set a GPU aside for this process."""
    return not _hidden() and any(map(os.environ.get, ("SLURM_JOB_GPUS", "SLURM_STEP_GPUS")))


def has_a_gpu() -> bool:
    """Whether a GPU is here for this process, whatever torch makes of it."""
    if torch.backends.mps.is_available() or was_given_a_gpu():
        return True
    if _hidden() or "SLURM_JOB_ID" in os.environ:
        return False
    with warnings.catch_warnings(action="ignore"):
        return torch.cuda.is_available() or bool(_device_files())


def is_out_of_memory(error: RuntimeError) -> bool:
    """Only CUDA's allocator has an error class for it; MPS, cuBLAS and cuDNN say it in words."""
    return isinstance(error, torch.OutOfMemoryError) or bool(re.search(_OUT_OF_MEMORY, str(error)))


@torch.inference_mode(False)
@torch.enable_grad()
def _error_against_the_cpu(device: torch.device) -> float:
    """The largest relative error in the output and the gradients of a small U-Net."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(0)
        network = SmallUNet(inputs=4, outputs=4, width=16, depth=1)
        network.tail.reset_parameters()  # it starts at zero, which would hide all the rest
        images = torch.randn(2, 4, 12, 12)
    found = _output_and_gradients(network, images, device)
    expected = _output_and_gradients(network, images, torch.device("cpu"))
    errors = [(a - b).norm() / b.norm() for a, b in zip(found, expected, strict=True)]
    return torch.stack(errors).max().item()


def _output_and_gradients(network: nn.Module, images: Tensor, device: torch.device) -> list[Tensor]:
    """Of a copy of `network` on `device`, whose weights are laid out as in a run."""
    network = copy.deepcopy(network).to(device)
    network.to(memory_format=torch.channels_last)  # type: ignore[call-overload]
    images = images.to(device)
    out = network(images, images.new_ones(len(images)))
    gradients = torch.autograd.grad((out - images).square().sum(), list(network.parameters()))
    return [tensor.detach().cpu() for tensor in (out, *gradients)]


def _device_files() -> list[Path]:
    return list(Path("/dev").glob("nvidia[0-9]*"))


def _hidden() -> bool:
    return os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1", "NoDevFiles")
