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


def between(low: float, high: float) -> Parameter:
    """Refuse a value outside [low, high]."""
    return Parameter(validator=Number(gte=low, lte=high))


WHOLE = Parameter(converter=_whole_numbers)
Coils = Annotated[int, WHOLE, between(1, 128)]
Seed = Annotated[int, WHOLE, between(0, 2**32 - 1)]
Labels = Annotated[list[str] | None, Parameter(consume_multiple=1, metavar="LABEL")]
NamedFiles = Annotated[list[str] | None, Parameter(consume_multiple=1, metavar="NAME=FILE")]
Compare = Annotated[
    list[str] | None,
    Parameter(metavar="NAME,...", help=f"Denoisers to run too: {', '.join(METHODS)}."),
]


@Parameter(name="*")
@attrs.frozen(kw_only=True)
class OutputOptions:
    noise: Path | None = None
    """Also write the noise level σ as an image."""
    residual: Path | None = None
    """Also write what was removed: the raw series less the result."""
    report: Path | None = None
    """Also write a short HTML report."""
    faults: Path | None = None
    """Also list the raw scan's dropped slices, spikes and corrupt volumes, as a TSV."""
    error: Path | None = None
    """Also write the expected RMS error of each value as an image."""
    draws: Annotated[int, WHOLE, Parameter(metavar="N")] = 0
    """Also write so many plausible versions of the result, as OUT_draw-01 and so on."""
    sidecar: Path | None = None
    """Where the JSON sidecar goes (default: beside OUT; a piped result has none)."""


@Parameter(name="*", group=Group("The scan", sort_key=1))
@attrs.frozen(kw_only=True)
class ScanOptions:
    bval: Path | None = None
    """The b-values (default: found beside the image)."""
    bvec: Path | None = None
    """The directions, or MRtrix's four columns (default: found beside the image)."""
    mask: Path | None = None
    """Denoise only here; the rest comes back as it was."""
    phase: Path | None = None
    """The phase of a magnitude DWI; the result is then a magnitude with no noise floor."""
    imaginary: Path | None = None
    """The imaginary part, if DWI is the real one; the result is then as with --phase."""
    noise_in: Path | None = None
    """A map of σ, or volumes of noise alone, to use in place of the estimate."""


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
    """How much work to do."""
    init: Annotated[str | None, Parameter(metavar="auto|shipped|random|FILE")] = None
    """The weights that training starts from; FILE is a model of any protocol (default: auto)."""
    seed: Annotated[int | None, WHOLE] = None
    """Seeds training and sampling (default: 0)."""
    b0_threshold: float | None = None
    """The highest b-value of a b0 (default: 50)."""
    extent: Annotated[str | None, Parameter(metavar="N|N,N,N")] = None
    """The window of the method dwidenoise (default: its own)."""
    estimator: Annotated[str | None, Parameter(metavar="Exp1|Exp2")] = None
    """The noise estimator of the method dwidenoise (default: its own)."""
    config: Path | None = None
    """Settings in TOML; options win over it."""


@Parameter(name="*", group=_METHOD)
@attrs.frozen(kw_only=True)
class SamplingOptions:
    model: Path | None = None
    """Use a model from 'difusion train', and do not train."""
    detail: float | None = None
    """The share of a faint one-voxel change that must survive, from 0 to 1 (default: 0.7)."""
    csnr: Annotated[float | None, Parameter(help=f"Strength (default: {_STRENGTHS}).")] = None
    rician: Annotated[bool | None, Parameter(negative="--no-rician")] = None
    """Remove a magnitude's noise floor where that is safe (default: with twin and matched)."""
    coils: Annotated[float | Literal["auto"] | None, Parameter(metavar="N|auto")] = None
    """The coils that the magnitude is the root sum of squares of (default: auto, from the air)."""
    output_type: Annotated[str | None, Parameter(choices=OUTPUT_TYPES)] = None
    """What a scan with a phase gives; real is signed, so it has no bias at zero (default: auto)."""


@Parameter(name="*", group=Group("Where to run", sort_key=3))
@attrs.frozen(kw_only=True)
class ExecutionOptions:
    work_dir: Annotated[Path | None, Parameter(alias="-w")] = None
    """Keep the cache here (default: discard it at the end)."""
    device: Annotated[str | None, Parameter(choices=DEVICES)] = None
    """Where torch computes (default: auto)."""
    threads: Annotated[int | None, WHOLE, Parameter(alias="--omp-nthreads")] = None
    """Threads a job (default: all that are allowed)."""
    nprocs: Annotated[
        int | None,
        WHOLE,
        between(1, 2**20),
        Parameter(alias=("--n_cpus", "--n-cpus", "--nthreads")),
    ] = None
    """Processors for all jobs together."""
    worker: Annotated[str | None, Parameter(choices=WORKERS)] = None
    """This process (default), parallel processes, or SLURM."""
    container: str | None = None
    """Run each job in this image, or .sif file."""
    container_engine: Annotated[str | None, Parameter(choices=CONTAINER_ENGINES)] = None
    """What runs the image (default: whichever has it)."""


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
    """Another tool's result, to score too."""
    reference: Path | None = None
    """A clean image, to take PSNR against."""
    repeat: Path | None = None
    """A second acquisition of the same head, for the error removed and test-retest figures."""
    labels: Path | None = None
    """An image of numbered regions, in each of which to give FA, MD, AD, RD and kurtosis."""
    label_names: Path | None = None
    """A table of their numbers and names: a BIDS dseg.tsv, a FreeSurfer table or a CSV file."""
    region: Annotated[
        NamedFiles, Parameter(help=f"A mask, or a voxel as i,j,k, for: {', '.join(REGION_NAMES)}.")
    ] = None
    compare: Compare = None
    bvec_axes: Annotated[str | None, Parameter(choices=BVEC_AXES)] = None
    """Read the bvec file by FSL's rule (default), or along the image's axes as DIPY does."""


@Parameter(name="*")
@attrs.frozen(kw_only=True)
class StudyOptions:
    participant_label: Annotated[Labels, Parameter(alias="--participant_label")] = None
    """Only these participants."""
    session_id: Annotated[Labels, Parameter(alias=("--session_id", "--session-label"))] = None
    """Only these sessions."""
    bids_filter_file: Annotated[Path | None, Parameter(alias="--bids_filter_file")] = None
    """Only the runs that the "dwi" query of this PyBIDS filter file selects."""
    ignore: Annotated[list[Literal["phase", "noRF"]] | None, Parameter(consume_multiple=1)] = None
    """Denoise the magnitude alone (phase), or estimate the noise though a run has it (noRF)."""
    skip_bids_validation: Annotated[bool, Parameter(alias="--skip_bids_validation")] = False
    """Do not check the names of the DWI files."""
    mem: Annotated[str | None, Parameter(alias=("--mem-mb", "--mem_mb"), metavar="SIZE")] = None
    """Memory for all jobs together: megabytes, or a size like 16G."""
    train_on: Labels = None
    """Train one model a protocol on these participants, and use it for all."""
    join: bool = False
    """Denoise as one the runs of a session that share a grid, a distortion and any MultipartID."""
    raw_style: bool = False
    """Write a raw-style dataset, for QSIPrep's --denoise-method none."""
    evaluate: bool = False
    """Run the full evaluation of each run."""
    labels: Annotated[Path | None, Parameter(metavar="FOLDER|PATTERN")] = None
    """Evaluate by region: derivatives with a dseg for each run, or like rois/sub-{sub}.nii.gz."""
    label_names: Path | None = None
    """A table of their numbers and names: a BIDS dseg.tsv, a FreeSurfer table or a CSV file."""
    repeat: Annotated[str | None, Parameter(metavar="ses|run[-LABEL]")] = None
    """Evaluate against the participant's next session or run, or against one such as ses-2."""
    error: bool = False
    """Also write the expected RMS error of each value."""
    draws: Annotated[int, WHOLE, Parameter(metavar="N")] = 0
    """Also write so many plausible versions of each result."""
    dry_run: bool = False
    """List what would be done."""
    compare: Compare = None


@Parameter(name="*")
@attrs.frozen(kw_only=True)
class PhantomOptions:
    snr: Annotated[float, between(0.1, 1e9)] = 15
    """Of white matter at b = 0 (default: 15)."""
    shells: Annotated[str, Parameter(metavar="B:N,...")] = "1000:30"
    """The b-values and their directions (default: 1000:30)."""
    b0s: Annotated[int, WHOLE, between(0, 1000), Parameter(name="--b0s")] = 2
    """Unweighted volumes (default: 2)."""
    shape: Annotated[tuple[int, int, int] | None, WHOLE] = None
    """Voxels across the same field of view."""
    motion: Annotated[float, between(0, 5)] = 0
    """How far the head moves and eddy currents shear it, in voxels (default: 0)."""
    coils: Coils = 1
    """Coils, combined by their root sum of squares (default: 1)."""
    phase: bool = False
    """Make a complex scan; its phase goes beside it, as *_phase."""
    seed: Seed = 0
    """Seeds the anatomy and the noise (default: 0)."""


@Parameter(name="*")
@attrs.frozen(kw_only=True)
class KspaceOptions:
    noise_level: Annotated[float, between(0, 10)] = 0.05
    """σ of each coil, over the image's maximum (default: 0.05)."""
    repeats: Annotated[int, WHOLE, between(2, 4096)] = 16
    """Volumes to make (default: 16)."""
    coils: Coils = 4
    """Coils, combined by their root sum of squares (default: 4)."""
    seed: Seed = 0
    """Seeds the noise (default: 0)."""
