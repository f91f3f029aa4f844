"""The options of the commands, in the groups that ``--help`` shows."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Literal

import attrs
from cyclopts import Group, Parameter, Token, convert
from cyclopts.validators import Number

from pydra_difusion.method.registry import REGISTRY
from pydra_difusion.settings import BVEC_AXES, DEVICES, METHODS, OUTPUT_TYPES, PRESETS
from pydra_difusion.support.defaults import CONTAINER_ENGINES, REGION_NAMES, WORKERS
from pydra_difusion.support.errors import one_line

GENERAL = Group("General", sort_key=4)
_METHOD = Group("The method", sort_key=2)
_SUMMARIES = "; ".join(f"{name}: {entry.summary}" for name, entry in REGISTRY.items())
_STRENGTHS = ", ".join(
    f"{entry.recipes['default'].csnr:g} for {name}"
    for name, entry in REGISTRY.items()
    if entry.has_csnr
)


def _whole_numbers(kind: type, tokens: Sequence[Token]) -> object:
    """Cyclopts by itself would round 2.5 to 2."""
    converted = convert(kind, tokens)
    for token in tokens:
        if not float(token.value).is_integer():
            raise ValueError(f"{token.value} is not a whole number")
    return converted


def _prefixed(prefix: str) -> Parameter:
    """Take any number of labels, with or without their `prefix`, and give each with it."""

    def add_prefix(_: type, tokens: Sequence[Token]) -> tuple[str, ...]:
        return tuple(prefix + token.value.removeprefix(prefix) for token in tokens)

    return Parameter(converter=add_prefix, consume_multiple=1, metavar="LABEL")


def between(low: float, high: float) -> Parameter:
    """Refuse a value outside [low, high]."""
    return Parameter(validator=Number(gte=low, lte=high))


WHOLE = Parameter(converter=_whole_numbers)
Coils = Annotated[int, WHOLE, between(1, 128)]
Seed = Annotated[int, WHOLE, between(0, 2**32 - 1)]
Participants = Annotated[tuple[str, ...], _prefixed("sub-")]
Sessions = Annotated[tuple[str, ...], _prefixed("ses-")]
NamedFiles = Annotated[list[str] | None, Parameter(consume_multiple=1, metavar="NAME=FILE")]
Compare = Annotated[
    list[str] | None,
    Parameter(metavar="NAME,...", help=f"Other denoisers to compare with: {', '.join(METHODS)}."),
]


@Parameter(name="*")
@attrs.frozen(kw_only=True)
class OutputOptions:
    noise: Path | None = None
    """Also write a map of the noise level σ."""
    residual: Path | None = None
    """Also write the residual: the raw series minus the denoised one."""
    report: Path | None = None
    """Also write a short HTML report."""
    faults: Path | None = None
    """Also list the raw scan's dropped slices, spikes and corrupt volumes, as a TSV."""
    error: Path | None = None
    """Also write a 4D map of the expected RMS error of the result."""
    draws: Annotated[int, WHOLE, Parameter(metavar="N")] = 0
    """Also write N simulated repeats of the result, for error bars, as OUT_draw-01 and so on."""
    sidecar: Path | None = None
    """Where the JSON sidecar goes (default: beside OUT; a piped result has none)."""


@Parameter(name="*", group=Group("The scan", sort_key=1))
@attrs.frozen(kw_only=True)
class ScanOptions:
    bval: Path | None = None
    """The b-values (default: found beside the image)."""
    bvec: Path | None = None
    """The gradient directions, or an MRtrix gradient table (default: found beside the image)."""
    mask: Path | None = None
    """Denoise only inside this mask. Voxels outside it keep their raw values."""
    phase: Path | None = None
    """The phase image, if DWI is a magnitude. The result is a magnitude with no noise floor."""
    imaginary: Path | None = None
    """The imaginary part, if DWI is the real part. The result is the same as with --phase."""
    noise_in: Path | None = None
    """A map of σ, or noise-only volumes, to use instead of estimating the noise."""


@Parameter(name="*", group=_METHOD)
@attrs.frozen(kw_only=True)
class MethodOptions:
    method: Annotated[
        str | None,
        Parameter(
            choices=METHODS, show_choices=False, help=f"{_SUMMARIES}. Default: {METHODS[0]}."
        ),
    ] = None
    preset: Annotated[str | None, Parameter(choices=PRESETS)] = None
    """The trade-off between run time and quality."""
    init: Annotated[str | None, Parameter(metavar="auto|shipped|random|FILE")] = None
    """The initial weights for training. FILE is a model of any protocol (default: auto)."""
    seed: Annotated[int | None, WHOLE] = None
    """The random seed for training and sampling (default: 0)."""
    b0_threshold: float | None = None
    """The highest b-value that counts as b = 0, in s/mm² (default: 50)."""
    extent: Annotated[str | None, Parameter(metavar="N|N,N,N")] = None
    """The patch size for --method dwidenoise (default: that of dwidenoise)."""
    estimator: Annotated[str | None, Parameter(metavar="Exp1|Exp2")] = None
    """The noise estimator for --method dwidenoise (default: that of dwidenoise)."""
    config: Path | None = None
    """A TOML file of settings. Command-line options override it."""


@Parameter(name="*", group=_METHOD)
@attrs.frozen(kw_only=True)
class SamplingOptions:
    model: Path | None = None
    """Use this model from 'difusion train' instead of training one."""
    detail: float | None = None
    """The fraction of a faint one-voxel lesion's contrast to keep, from 0 to 1 (default: 0.7)."""
    csnr: Annotated[
        float | None,
        Parameter(help=f"Denoising strength; higher smooths more (default: {_STRENGTHS})."),
    ] = None
    rician: Annotated[bool | None, Parameter(negative="--no-rician")] = None
    """Remove the Rician noise floor where that is safe (default: on for twin and matched)."""
    coils: Annotated[float | Literal["auto"] | None, Parameter(metavar="N|auto")] = None
    """The number of coils in a sum-of-squares magnitude (default: auto, from the background)."""
    output_type: Annotated[str | None, Parameter(choices=OUTPUT_TYPES)] = None
    """The output for a scan with a phase. real is signed, so unbiased at zero (default: auto)."""


@Parameter(name="*", group=Group("Where to run", sort_key=3))
@attrs.frozen(kw_only=True)
class ExecutionOptions:
    work_dir: Annotated[Path | None, Parameter(alias="-w")] = None
    """Keep intermediate results here, so that a run can resume (default: discard them)."""
    device: Annotated[str | None, Parameter(choices=DEVICES)] = None
    """The device that runs the network (default: auto)."""
    threads: Annotated[int | None, WHOLE, Parameter(alias="--omp-nthreads")] = None
    """The number of threads per job (default: all available)."""
    nprocs: Annotated[
        int | None,
        WHOLE,
        between(1, 2**20),
        Parameter(alias=("--n_cpus", "--n-cpus", "--nthreads")),
    ] = None
    """The number of CPUs for all jobs together."""
    worker: Annotated[str | None, Parameter(choices=WORKERS)] = None
    """Run jobs in this process (default), in parallel processes, or on SLURM."""
    container: str | None = None
    """Run each job in this container image or .sif file."""
    container_engine: Annotated[str | None, Parameter(choices=CONTAINER_ENGINES)] = None
    """The program that runs the container (default: whichever has the image)."""


@Parameter(name="*", group=GENERAL)
@attrs.frozen(kw_only=True)
class GeneralOptions:
    force: bool = False
    """Replace outputs that exist."""
    quiet: Annotated[bool, Parameter(alias="-q")] = False
    """Print only warnings and errors."""
    verbose: Annotated[bool, Parameter(alias="-v")] = False
    """Show each stage with its time, the device and precision, and cache hits."""
    debug: bool = False
    """Show tracebacks and libraries' messages."""

    def say(self, text: object) -> None:
        """Print one line, unless the user asked for quiet."""
        if not self.quiet:
            print(one_line(text), flush=True)


@Parameter(name="*")
@attrs.frozen(kw_only=True)
class RunOptions:
    method: MethodOptions = MethodOptions()
    sampling: SamplingOptions = SamplingOptions()
    execution: ExecutionOptions = ExecutionOptions()
    general: GeneralOptions = GeneralOptions()


@Parameter(name="*")
@attrs.frozen(kw_only=True)
class EvaluateOptions:
    denoised: NamedFiles = None
    """Also evaluate this result from another tool."""
    reference: Path | None = None
    """A noise-free image, as the reference for PSNR."""
    repeat: Path | None = None
    """A repeat scan of the same subject, to measure the error and test-retest agreement."""
    labels: Path | None = None
    """A label image. FA, MD, AD, RD and kurtosis are reported for each of its regions."""
    label_names: Path | None = None
    """A lookup table of label names: a BIDS dseg.tsv, a FreeSurfer table or a CSV file."""
    region: Annotated[
        NamedFiles,
        Parameter(
            help=f"A mask, or a voxel as i,j,k, for any of the regions {', '.join(REGION_NAMES)}."
        ),
    ] = None
    compare: Compare = None
    bvec_axes: Annotated[str | None, Parameter(choices=BVEC_AXES)] = None
    """Read the bvec file by FSL's rule (default), or along the image's axes as DIPY does."""


@Parameter(name="*")
@attrs.frozen(kw_only=True)
class StudyOptions:
    participant_label: Annotated[Participants, Parameter(alias="--participant_label")] = ()
    """Only these participants."""
    session_id: Annotated[Sessions, Parameter(alias=("--session_id", "--session-label"))] = ()
    """Only these sessions."""
    bids_filter_file: Annotated[Path | None, Parameter(alias="--bids_filter_file")] = None
    """Only the runs that the "dwi" query of this PyBIDS filter file selects."""
    ignore: Annotated[tuple[Literal["phase", "noRF"], ...], Parameter(consume_multiple=1)] = ()
    """Ignore the phase images (phase), or the noise-only scans (noRF)."""
    skip_bids_validation: Annotated[bool, Parameter(alias="--skip_bids_validation")] = False
    """Do not check the names of the DWI files."""
    mem: Annotated[str | None, Parameter(alias=("--mem-mb", "--mem_mb"), metavar="SIZE")] = None
    """Memory for all jobs together: megabytes, or a size like 16G."""
    train_on: Participants = ()
    """Train one model per protocol on these participants, and apply it to everyone."""
    join: bool = False
    """Denoise a session's runs together if their grid, distortion and any MultipartID match."""
    raw_style: bool = False
    """Name the outputs like raw BIDS data, for QSIPrep with --denoise-method none."""
    evaluate: bool = False
    """Run the full evaluation of each run."""
    labels: Annotated[Path | None, Parameter(metavar="FOLDER|PATTERN")] = None
    """Evaluate by region: a folder of dseg images, or a pattern like rois/sub-{sub}.nii.gz."""
    label_names: Path | None = None
    """A lookup table of label names: a BIDS dseg.tsv, a FreeSurfer table or a CSV file."""
    repeat: Annotated[str | None, Parameter(metavar="ses|run[-LABEL]")] = None
    """Evaluate against the participant's next session or run, or against one such as ses-2."""
    error: bool = False
    """Also write a 4D map of the expected RMS error of each result."""
    draws: Annotated[int, WHOLE, Parameter(metavar="N")] = 0
    """Also write this many simulated repeats of each result, for error bars."""
    dry_run: bool = False
    """List what would be done."""
    compare: Compare = None


@Parameter(name="*")
@attrs.frozen(kw_only=True)
class PhantomOptions:
    snr: Annotated[float, between(0.1, 1e9)] = 15
    """The SNR of white matter at b = 0 (default: 15)."""
    shells: Annotated[str, Parameter(metavar="B:N,...")] = "1000:30"
    """Each shell's b-value and number of directions (default: 1000:30)."""
    b0s: Annotated[int, WHOLE, between(0, 1000), Parameter(name="--b0s")] = 2
    """The number of b = 0 volumes (default: 2)."""
    shape: Annotated[tuple[int, int, int] | None, WHOLE] = None
    """The matrix size. The field of view stays the same."""
    motion: Annotated[float, between(0, 5)] = 0
    """The size of head motion and eddy-current shear, in voxels (default: 0)."""
    coils: Coils = 1
    """The number of coils, combined by root sum of squares (default: 1)."""
    phase: bool = False
    """Make a complex scan; its phase goes beside it, as *_phase."""
    seed: Seed = 0
    """The random seed for the anatomy and the noise (default: 0)."""


@Parameter(name="*")
@attrs.frozen(kw_only=True)
class KspaceOptions:
    noise_level: Annotated[float, between(0, 10)] = 0.05
    """The σ of each coil, as a fraction of the image's maximum (default: 0.05)."""
    repeats: Annotated[int, WHOLE, between(2, 4096)] = 16
    """The number of noisy volumes to make (default: 16)."""
    coils: Coils = 4
    """The number of coils, combined by root sum of squares (default: 4)."""
    seed: Seed = 0
    """The random seed for the noise (default: 0)."""
