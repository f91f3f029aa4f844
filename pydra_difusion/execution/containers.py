"""Running a job inside an image. Pydra's own environments would run it on the host."""

import os
import shutil
import subprocess
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Self

import attrs
from pydra.engine.job import Job

from pydra_difusion.execution.cache import files_in
from pydra_difusion.execution.demands import training_settings
from pydra_difusion.support.defaults import CONTAINER_ENGINES
from pydra_difusion.support.errors import InputError
from pydra_difusion.support.files import digest, make_folder, readable

#: All of the host's environment that a job sees in an image.
_PASSED_ON = (
    *("NO_ET", "PYDRA_HASH_CACHE", "OMP_NUM_THREADS", "SLURM_JOB_ID", "SLURM_RESTART_COUNT"),
    *("SLURM_CPUS_PER_TASK", "SLURM_CPUS_ON_NODE", "SLURM_JOB_GPUS", "SLURM_GPUS_ON_NODE"),
    *("SLURM_MEM_PER_NODE", "SLURM_MEM_PER_CPU", "SLURM_MEM_PER_GPU"),
)

# A job's environment and GPUs are known only on its node, so these run there, before the engine.
_EXPORT_TO_APPTAINER = """for name in {names}; do
  if value=$(printenv "$name"); then export "{prefix}ENV_$name=$value"; fi
done
exec "$@"
"""
# An engine sees all of a node's GPUs, and numbers them otherwise than the job does: so use UUIDs.
_NAME_THE_GPUS = r"""gpus=$CUDA_VISIBLE_DEVICES
case $gpus in [0-9]*)
  uuids=$(nvidia-smi --query-gpu=uuid --format=csv,noheader --id="$gpus" | grep ^GPU- | paste -sd,)
  gpus=${uuids:-${SLURM_JOB_GPUS:-$gpus}} ;;
esac
gpus=${gpus:-$SLURM_JOB_GPUS}
if [ -z "$gpus" ] && [ -z "$SLURM_JOB_ID" ] && [ -z "${CUDA_VISIBLE_DEVICES+set}" ]; then
  gpus=all
fi
engine=$1
shift 2
case $engine:$gpus in
  *: | *:-1 | *:NoDevFiles) ;;
  docker:all) set -- --gpus=all "$@" ;;
  docker:*) set -- --gpus="\"device=$gpus\"" "$@" ;;
  *) for gpu in $(echo "$gpus" | tr , ' '); do set -- "--device=nvidia.com/gpu=$gpu" "$@"; done ;;
esac
exec "$engine" run "$@"
"""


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
            raise InputError(image, cause, "Install it or load its module")
        if engines[0] in CONTAINER_ENGINES[2:]:
            return cls(str(readable(image).absolute()), engines[0], digest(image))
        for name in engines:
            query = [name, "image", "inspect", "--format", "{{.Id}}", "--", image]
            answer = subprocess.run(query, capture_output=True, text=True, check=False)
            if answer.returncode == 0:
                identity = answer.stdout.strip().removeprefix("sha256:")
                return cls(identity, name, identity)  # by id, since a tag can move during a run
        raise InputError(
            image, f"is not an image that {' or '.join(engines)} has", "Build or pull it"
        )

    def wrap(self, command: list[str], job: Job, gpu: bool) -> list[str]:
        """`command`, run in the image with the cache and the job's inputs at their own paths."""
        if self.engine in CONTAINER_ENGINES[2:]:
            return self._with_apptainer(command, job, gpu)
        options = ["--rm", "--pull=never", "--network=none", "--read-only", "--tmpfs=/tmp"]
        # SELinux would deny the mounts, and labelling them anew would alter the user's data.
        options += ["--security-opt=label=disable", "--uts=host", f"--workdir={job.cache_root}"]
        options += [*self._as_this_user(), *_each("--env", _PASSED_ON)]
        options += [*_each("--volume", _mounts(job)), f"--entrypoint={command[0]}"]
        run = [self.engine, "run", *options, self.image, *command[1:]]
        return ["sh", "-c", _NAME_THE_GPUS, "sh", *run] if gpu else run

    def cache_under(self, work_dir: Path) -> Path:
        """Each image has a cache of its own, which puts its identity into every key."""
        return work_dir / f"image-{self.identity[:16]}"

    def make_cache(self, work_dir: Path) -> Path:
        """That cache, made. Its checkpoints are the work folder's, so they outlast the image."""
        root = make_folder(self.cache_under(work_dir))
        make_folder(work_dir / "checkpoints")
        with suppress(FileExistsError):
            (root / "checkpoints").symlink_to("../checkpoints")
        return root

    def _with_apptainer(self, command: list[str], job: Job, gpu: bool) -> list[str]:
        names = " ".join([*_PASSED_ON, "CUDA_VISIBLE_DEVICES"])
        prelude = _EXPORT_TO_APPTAINER.format(names=names, prefix=self.engine.upper())
        options = ["--cleanenv", "--no-home", "--pwd", str(job.cache_root)]
        options += [*_each("--bind", _mounts(job)), *(["--nv"] if gpu else [])]
        # The last line of a failed job's log must be its cause, not a notice of cleaning up.
        run = [self.engine, "--quiet", "exec", *options, self.image, *command]
        return ["sh", "-c", prelude, "sh", *run]

    def _as_this_user(self) -> list[str]:
        user = f"--user={os.getuid()}:{os.getgid()}"
        if self.engine == "podman" and os.getuid():  # rootless, where the groups have no numbers
            return [user, "--userns=keep-id", "--group-add=keep-groups"]
        return [user, *(f"--group-add={group}" for group in os.getgroups())]


def _mounts(job: Job) -> list[str]:
    root = job.cache_root
    inputs = {
        path
        for files in files_in(job.task)
        for path in (*files.fspaths, *getattr(files, "companions", ()))
        if not path.is_relative_to(root)
    }
    if (settings := training_settings(job.task)) and settings.init_file:
        inputs.add(settings.init_file)
    writable = [root]
    if (root / "checkpoints").is_symlink():
        writable.append(root.parent / "checkpoints")
    for path in (*writable, *inputs, *(path.resolve() for path in (*writable, *inputs))):
        if {":", ","} & set(str(path)):
            raise InputError(path, "cannot be mounted with : or , in its path", "Rename or copy it")
    return [
        *(f"{path.resolve()}:{path}" for path in writable),
        *(f"{path.resolve()}:{path}:ro" for path in sorted(inputs)),
    ]


def _each(option: str, values: Iterable[str]) -> list[str]:
    return [word for value in values for word in (option, value)]
