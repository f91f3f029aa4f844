"""Every command. What does the work is imported late, so that ``--help`` answers at once."""

from pathlib import Path
from typing import Annotated, Literal

from cyclopts import App, Group, Parameter

from pydra_difusion.cli.mrtrix import MRTRIX_HELP
from pydra_difusion.cli.options import (
    GENERAL,
    WHOLE,
    EvaluateOptions,
    ExecutionOptions,
    GeneralOptions,
    KspaceOptions,
    MethodOptions,
    OutputOptions,
    PhantomOptions,
    RunOptions,
    SamplingOptions,
    ScanOptions,
    StudyOptions,
    between,
)
from pydra_difusion.cli.series import SeriesOptions
from pydra_difusion.settings import DEVICES
from pydra_difusion.support.defaults import MAX_DRAWS
from pydra_difusion.support.version import __version__

app = App(
    name="difusion",
    help="Self-supervised denoising of diffusion MRI with Di-Fusion.",
    version=f"pydra-difusion {__version__}",
    help_format="plaintext",
    group_parameters=Group("Options", sort_key=0),
    group_arguments=Group("Arguments", sort_key=-1),
    default_parameter=Parameter(
        negative=(),
        allow_repeating=True,
        json_dict=False,
        json_list=False,
        show_default=lambda value: None,
    ),
)
app.register_install_completion_command()
simulate = app.command(App(name="simulate", help="Simulate noisy data with a known ground truth."))


@app.command(help_epilogue=MRTRIX_HELP)
def denoise(
    dwi: Path,
    out: Path,
    /,
    *,
    outputs: OutputOptions = OutputOptions(),
    scan: ScanOptions = ScanOptions(),
    options: RunOptions = RunOptions(),
) -> None:
    """Denoise one DWI series, or several series of one subject together.

    Add each further series as '--and DWI OUT', followed by its own --bval, --bvec, --phase, \
--imaginary and further outputs. All other options apply to every series.

    Parameters
    ----------
    dwi
        A raw 4D series, or - for MRtrix's pipe.
    out
        The result, or - for MRtrix's pipe; a JSON sidecar goes beside it.
    """
    denoise_series([SeriesOptions(dwi, out, outputs, scan, options)])


def denoise_series(series: list[SeriesOptions]) -> None:
    """Run `denoise` on any number of series."""
    from pydra_difusion.cli.denoise import run

    run(series)


@app.command
def train(
    dwi: list[Path],
    /,
    *,
    out: Path,
    scan: ScanOptions = ScanOptions(),
    method: MethodOptions = MethodOptions(),
    execution: ExecutionOptions = ExecutionOptions(),
    general: GeneralOptions = GeneralOptions(),
) -> None:
    """Train one model on one scan, or on several of one protocol.

    Parameters
    ----------
    dwi
        Raw 4D series.
    out
        The .safetensors file to write.
    """
    from pydra_difusion.cli.train import run

    run(dwi, out, scan, RunOptions(method=method, execution=execution, general=general))


@app.command
def evaluate(
    dwi: Path,
    /,
    *,
    out: Path,
    evaluation: EvaluateOptions = EvaluateOptions(),
    scan: ScanOptions = ScanOptions(),
    options: RunOptions = RunOptions(),
) -> None:
    """Denoise a scan, and measure whether that helped.

    Parameters
    ----------
    dwi
        A raw 4D series.
    out
        The folder for the report, metrics, maps and tractograms.
    """
    from pydra_difusion.cli.context import Context
    from pydra_difusion.cli.evaluate import run

    run(dwi, out, evaluation, scan, Context(options))


@app.command
def regions(
    dwi: Path,
    labels: Path,
    out: Path,
    /,
    *,
    label_names: Path | None = None,
    draws: Annotated[int, WHOLE, between(2, MAX_DRAWS), Parameter(metavar="N")] = 20,
    device: Annotated[str | None, Parameter(choices=DEVICES)] = None,
    threads: Annotated[int | None, WHOLE] = None,
    scan: ScanOptions = ScanOptions(),
    method: MethodOptions = MethodOptions(),
    sampling: SamplingOptions = SamplingOptions(),
    general: GeneralOptions = GeneralOptions(),
) -> None:
    """Denoise a scan, and give each region's mean FA and MD with their standard errors.

    Parameters
    ----------
    dwi
        A raw 4D series.
    labels
        A label image on the scan's grid.
    out
        The TSV file to write. MD is in mm²/s.
    label_names
        A lookup table of label names: a BIDS dseg.tsv, a FreeSurfer table or a CSV file.
    draws
        The number of simulated repeats behind the standard errors (default: 20).
    device
        The device that runs the network (default: auto).
    threads
        The number of threads (default: all available).
    """
    from pydra_difusion.cli.context import Context
    from pydra_difusion.cli.regions import run

    execution = ExecutionOptions(device=device, threads=threads)
    options = RunOptions(method=method, sampling=sampling, execution=execution, general=general)
    run(dwi, labels, out, label_names, draws, scan, Context(options))


@app.command
def bids(
    bids_dir: Path,
    out_dir: Path,
    level: Literal["participant", "group"],
    /,
    *,
    study: StudyOptions = StudyOptions(),
    options: RunOptions = RunOptions(),
) -> int:
    """Denoise a BIDS dataset, or summarise the results.

    Parameters
    ----------
    bids_dir
        The root folder of the BIDS dataset.
    out_dir
        The folder for the output dataset.
    level
        participant denoises each run; group summarises the finished runs.
    """
    from pydra_difusion.cli.bids import run

    return run(bids_dir, out_dir, level, study, options)


@simulate.command
def phantom(
    out: Path,
    /,
    *,
    options: PhantomOptions = PhantomOptions(),
    general: GeneralOptions = GeneralOptions(),
) -> None:
    """Simulate a diffusion MRI scan of a head phantom.

    Parameters
    ----------
    out
        The noisy series; the ground truth goes beside it, as *_clean.
    """
    from pydra_difusion.cli.simulate import simulate_phantom

    simulate_phantom(out, options, general)


@simulate.command
def kspace(
    clean: Path,
    out: Path,
    /,
    *,
    options: KspaceOptions = KspaceOptions(),
    general: GeneralOptions = GeneralOptions(),
) -> None:
    """Add multi-coil k-space noise to a clean image, as the paper does.

    Parameters
    ----------
    clean
        A noise-free image. If it is 4D, its first volume is used.
    out
        The noisy series; the ground truth goes beside it, as *_clean.
    """
    from pydra_difusion.cli.simulate import simulate_kspace

    simulate_kspace(clean, out, options, general)


@app.command
def demo(
    *,
    out: Path = Path("difusion-demo"),
    dataset: Literal["stanford_hardi", "sherbrooke_3shell"] | None = None,
    options: RunOptions = RunOptions(),
) -> None:
    """Denoise and evaluate a phantom, or a public data set.

    The phantom is denoised with --preset fast, unless --preset, --config or --model is given.

    Parameters
    ----------
    out
        The folder to write (default: difusion-demo).
    dataset
        Download this data set with DIPY, and use it instead of the phantom.
    """
    from pydra_difusion.cli.demo import run

    run(out, dataset, options)


@app.command
def cache(
    work_dir: Path,
    action: Literal["list", "size", "prune"] = "list",
    /,
    *,
    older_than: Annotated[float, between(0, 1e6), Parameter(metavar="DAYS")] = 0,
    checkpoints: bool = False,
    dry_run: bool = False,
    general: GeneralOptions = GeneralOptions(),
) -> None:
    """List, measure or prune the cache in a work folder, even while jobs run in it.

    Parameters
    ----------
    work_dir
        A folder that was given as --work-dir.
    action
        list shows each entry (default); size adds up their sizes; prune removes those not in use.
    older_than
        Only entries that have not been used for this many days.
    checkpoints
        Also prune the checkpoints of unfinished training.
    dry_run
        Only list what prune would remove.
    """
    from pydra_difusion.cli.cache import run

    run(work_dir, action, older_than, checkpoints, dry_run, general)


@app.command
def doctor(*, general: GeneralOptions = GeneralOptions()) -> None:
    """Print versions, devices, SLURM and container runtimes."""
    from pydra_difusion.cli.doctor import run

    run()


def _list_help(group: App) -> None:
    """Cyclopts hides ``--help`` in the help of a command."""
    for command in (group[name] for name in group if not name.startswith("-")):
        command["--help"].show = True
        command["--help"].group = (GENERAL,)
        _list_help(command)


_list_help(app)
