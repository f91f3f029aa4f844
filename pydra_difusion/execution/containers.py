"""Running a job inside an image. Pydra's own environments would run it on the host."""

import os
import shutil
import subprocess
from pathlib import Path
from typing import Self

import attrs
from fileformats.core import FileSet
from pydra.compose.base import Task
from pydra.engine.job import Job

from pydra_difusion.defaults import CONTAINER_ENGINES
from pydra_difusion.errors import refusal
from pydra_difusion.execution.cache import fields_of, values_in
from pydra_difusion.execution.demands import device_of
from pydra_difusion.files import digest, readable

_PASSED_ON = ("NO_ET", "PYDRA_HASH_CACHE", "OMP_NUM_THREADS")
_FROM_SLURM = ("SLURM_JOB_ID", "SLURM_CPUS_PER_TASK", "SLURM_MEM_PER_NODE", "SLURM_RESTART_COUNT")


@attrs.frozen
class Container:
    """An image, the engine that runs it, and a digest of its content."""

    image: str
    engine: str
    identity: str

    @classmethod
    def find(cls, image: str, engine: str | None = None) -> Self:
        """Look for `image`: a ``.sif`` file for Apptainer, or a name that Podman or Docker has."""
        is_file = image.endswith(".sif")
        wanted = [engine] if engine else CONTAINER_ENGINES[2:] if is_file else CONTAINER_ENGINES[:2]
        if not (engines := [name for name in wanted if shutil.which(name)]):
            cause = f"needs {' or '.join(wanted)}, which is not on the PATH"
            raise refusal(image, cause, "Install it or load its module")
        if engines[0] in CONTAINER_ENGINES[2:]:
            return cls(str(readable(image).absolute()), engines[0], digest(image))
        for name in engines:
            query = [name, "image", "inspect", "--format", "{{.Id}}", "--", image]
            answer = subprocess.run(query, capture_output=True, text=True, check=False)
            if answer.returncode == 0:
                identity = answer.stdout.strip().removeprefix("sha256:")
                return cls(identity, name, identity)  # by id, since a tag can move during a run
        raise refusal(image, f"is not an image that {' or '.join(engines)} has", "Build or pull it")

    def gpu_present(self, task: Task) -> bool:
        """Whether to ask for this machine's GPU; Docker fails if asked for one that is absent."""
        return device_of(task) == "cuda" or shutil.which("nvidia-smi") is not None

    def wrap(self, command: list[str], job: Job, gpu: bool) -> list[str]:
        """`command`, run in the image with the cache and the job's inputs at their own paths."""
        root = job.cache_root
        inputs = {
            path
            for files in values_in(fields_of(job.task), FileSet)
            for path in (*files.fspaths, *getattr(files, "companions", ()))
            if not path.is_relative_to(root)
        }
        for path in (root, *inputs):
            if {":", ","} & set(str(path)):
                raise refusal(
                    path, "cannot be mounted with : or , in its path", "Rename or link it"
                )
        mounts = [f"{root}:{root}", *(f"{path.resolve()}:{path}:ro" for path in sorted(inputs))]
        if self.engine in CONTAINER_ENGINES[2:]:
            options = ["exec", "--no-home", "--pwd", str(root), "--env", "PYTHONPATH="]
            options += [*_each("--bind", mounts), *(["--nv"] if gpu else [])]
            return [self.engine, *options, self.image, *command]
        options = ["run", "--rm", "--pull=never", "--network=none", "--read-only", "--tmpfs=/tmp"]
        options += [f"--user={os.getuid()}:{os.getgid()}", f"--workdir={root}", "--uts=host"]
        if self.engine == "podman" and os.getuid():
            options.append("--userns=keep-id")
        options += _each("--env", [*_PASSED_ON, *_FROM_SLURM]) + _each("--volume", mounts)
        if gpu:
            options += (
                ["--device=nvidia.com/gpu=all"] if self.engine == "podman" else ["--gpus=all"]
            )
            options += ["--env", "CUDA_VISIBLE_DEVICES"]
        return [self.engine, *options, f"--entrypoint={command[0]}", self.image, *command[1:]]

    def cache_under(self, work_dir: Path) -> Path:
        """Each image has a cache of its own, which puts its identity into every key."""
        return work_dir / f"image-{self.identity[:16]}"


def _each(option: str, values: list[str]) -> list[str]:
    return [word for value in values for word in (option, value)]
