"""What a task declares that it needs, and the ``[slurm]`` table of a settings file."""

import difflib
from typing import TypeVar

import attrs

from pydra_difusion.support.errors import InputError
from pydra_difusion.support.fields import build, integer, number, suggestion, text

#: The package's own tasks, so that a misspelt one in a settings file is caught.
TASK_NAMES = (
    *("DenoiseJoined", "DenoiseJoinedWithError"),
    *("Train", "TrainShared", "Sample", "SampleShard", "EstimateError"),
    *("EstimateNoise", "MergeShards", "Report", "FindRegions", "RunPeer", "MapUncertainty"),
    *("MeasureSnr", "MeasureModelFit", "MapTensor", "TrackBundle", "CompareReference", "Summarise"),
    *("PrepareEvaluation", "MeasureArm"),
)
_TaskClass = TypeVar("_TaskClass", bound=type)


@attrs.frozen(kw_only=True)
class Needs:
    """What a task needs of a worker. Decorate the task's class with it.

    Parameters
    ----------
    gpu : bool
        It uses a GPU, and so falls under ``[slurm.gpu]``.
    resumes : bool
        A second attempt goes on where the first ended, so one that is cut off is submitted again.
    memory_factor : float
        Its memory, as a multiple of what denoising its input images takes.
    minutes : float
        Its time for each 100 million values of those images.
    cpu_minutes : float, optional
        The same where it gets no GPU, if that differs.

    Examples
    --------
    >>> from pydra.compose import python
    >>> @Needs(gpu=True)
    ... @python.define
    ... def Segment(image: str) -> str:
    ...     return image
    >>> Needs.of(Segment(image="t1.nii")).gpu
    True
    """

    gpu: bool = False
    resumes: bool = False
    memory_factor: float = 2.5  # a measure holds two series, and float64
    minutes: float = 10
    cpu_minutes: float | None = None

    def __call__(self, task_class: _TaskClass) -> _TaskClass:
        task_class._difusion_needs = self  # type: ignore[attr-defined]
        return task_class

    @classmethod
    def of(cls, task: object) -> "Needs":
        """Return what `task` has declared, or else the defaults."""
        return getattr(task, "_difusion_needs", cls())


def _arguments(values: object) -> tuple[str, ...]:
    if not isinstance(values, list | tuple) or not all(
        isinstance(value, str) and value.startswith("-") for value in values
    ):
        raise InputError(
            "args", f"{values!r} is not a list of options", 'Write ["--qos=long", ...]'
        )
    return tuple(values)


@attrs.frozen(kw_only=True)
class Resources:
    """One job's request. ``None`` leaves a value to the wider table, then to the default."""

    partition: str | None = text(None, "The partition to submit to.")
    gpus: int | None = integer(None, 0, 64, "GPUs to ask for.")
    cpus: int | None = integer(None, 1, 1024, "Processors to ask for.")
    memory_gb: float | None = number(None, 0.01, 100_000, "Memory to ask for, in GB.")
    minutes: int | None = integer(None, 1, 1_000_000, "The time limit, in minutes.")
    args: tuple[str, ...] = attrs.field(
        default=(), converter=_arguments, metadata={"help": "More options for sbatch."}
    )

    def under(self, other: "Resources") -> "Resources":
        """Return this request, overridden by whatever `other` sets."""
        chosen = {k: v for k, v in attrs.asdict(other, recurse=False).items() if v is not None}
        chosen["args"] = self.args + other.args
        return attrs.evolve(self, **chosen)


@attrs.frozen(kw_only=True)
class Cluster:
    """Limits on the whole run, and requests for GPU tasks, CPU tasks and tasks by name."""

    max_jobs: int = integer(20, 1, 10_000, "The maximum number of jobs in the queue.")
    max_requeues: int = integer(3, 0, 1000, "How many times an interrupted job is resubmitted.")
    poll_seconds: float = number(30, 0.1, 3600, "Seconds between checks of the queue.")
    gpu: Resources = attrs.field(default=Resources(), metadata={"help": "For GPU tasks."})
    cpu: Resources = attrs.field(default=Resources(), metadata={"help": "For CPU tasks."})
    tasks: dict[str, Resources] = attrs.field(factory=dict, metadata={"help": "For tasks by name."})


def read_cluster(table: object, path: object) -> Cluster:
    """Build a `Cluster` from the ``[slurm]`` table of the file at `path`."""
    if isinstance(table, dict):
        table = dict(table)
        for name in {"gpu", "cpu"} & set(table):
            table[name] = build(Resources, table[name], f"{path} [slurm.{name}]")
        tasks = table.get("tasks", {})
        if not isinstance(tasks, dict):
            raise InputError(
                path, "slurm.tasks is not a table", "Write [slurm.tasks.Train] and so on"
            )
        for name in set(tasks) - set(TASK_NAMES):  # other names may be the user's own tasks
            if difflib.get_close_matches(name.lower(), [k.lower() for k in TASK_NAMES], 1, 0.8):
                raise InputError(
                    path, f"{name!r} is not a task", f"{suggestion(name, TASK_NAMES)} Correct it"
                )
        table["tasks"] = {
            k: build(Resources, v, f"{path} [slurm.tasks.{k}]") for k, v in tasks.items()
        }
    return build(Cluster, table, f"{path} [slurm]")
