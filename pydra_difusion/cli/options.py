"""The options that several commands have, in the groups that ``--help`` shows."""

from pathlib import Path
from typing import Annotated, Literal

import attrs
from cyclopts import Group, Parameter

from pydra_difusion.cli.numbers import WHOLE
from pydra_difusion.method.registry import REGISTRY
from pydra_difusion.settings import DEVICES, METHODS, OUTPUT_TYPES, PRESETS
from pydra_difusion.support.defaults import CONTAINER_ENGINES, WORKERS
from pydra_difusion.support.errors import one_line

GENERAL = Group("General", sort_key=4)
_METHOD = Group("The method", sort_key=2)
_SUMMARIES = "; ".join(f"{name}: {entry.summary}" for name, entry in REGISTRY.items())
_STRENGTHS = ", ".join(
    f"{entry.recipes['default'].csnr:g} for {name}"
    for name, entry in REGISTRY.items()
    if entry.has_csnr
)

Compare = Annotated[
    list[str] | None,
    Parameter(metavar="NAME,...", help=f"Denoisers to run too: {', '.join(METHODS)}."),
]


def names_in(words: list[str] | None) -> list[str]:
    """The names in the values of an option like ``--compare a,b --compare c``."""
    return [name.strip() for word in words or () for name in word.split(",") if name.strip()]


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
        int | None, WHOLE, Parameter(alias=("--n_cpus", "--n-cpus", "--nthreads"))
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
        """Tell the user, unless they asked for quiet."""
        if not self.quiet:
            print(one_line(text), flush=True)
