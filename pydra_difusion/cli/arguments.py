"""Every command and option. Nothing heavy is imported, so that ``--help`` answers at once."""

import argparse
from pathlib import Path
from typing import Any, NoReturn

from pydra_difusion.errors import InputError, one_line
from pydra_difusion.settings import DEVICES, METHODS, PRESETS, REGION_NAMES
from pydra_difusion.version import __version__

DATASETS = ("stanford_hardi", "sherbrooke_3shell")


class Parser(argparse.ArgumentParser):
    """Errors are one line, and options are never abbreviated, so that new ones break no script."""

    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)

    def error(self, message: str) -> NoReturn:
        raise InputError(one_line(f"{message}. See '{self.prog} --help'."))


def make_parser() -> Parser:
    """The parser of ``difusion``."""
    parser = Parser(
        prog="difusion", description="Self-supervised denoising of diffusion MRI with Di-Fusion."
    )
    parser.add_argument("--version", action="version", version=f"pydra-difusion {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for add in (_denoise, _train, _evaluate, _bids, _simulate, _demo):
        add(commands)
    _general(_command(commands, "doctor", "Print versions, devices, SLURM and container runtimes."))
    return parser


def _command(commands: Any, name: str, text: str) -> Parser:
    return commands.add_parser(name, help=text, description=text)


def _denoise(commands: Any) -> None:
    parser = _command(commands, "denoise", "Denoise one scan.")
    parser.add_argument("dwi", type=Path, metavar="DWI", help="a raw 4D NIfTI series")
    parser.add_argument(
        "out",
        type=Path,
        metavar="OUT",
        help="the result, .nii or .nii.gz; a JSON sidecar goes beside it",
    )
    parser.add_argument(
        "--noise", type=Path, metavar="FILE", help="also write the noise level σ as an image"
    )
    parser.add_argument(
        "--report", type=Path, metavar="FILE", help="also write a short HTML report"
    )
    _scan(parser)
    _method(parser)
    _execution(parser)


def _train(commands: Any) -> None:
    parser = _command(
        commands, "train", "Train one model on one scan, or on several of one protocol."
    )
    parser.add_argument("dwi", type=Path, nargs="+", metavar="DWI", help="raw 4D NIfTI series")
    parser.add_argument(
        "--out", type=Path, required=True, metavar="MODEL", help="the .safetensors file to write"
    )
    _scan(parser)
    _method(parser, sampling=False)
    _execution(parser)


def _evaluate(commands: Any) -> None:
    parser = _command(commands, "evaluate", "Denoise a scan, and measure whether that helped.")
    add = parser.add_argument
    add("dwi", type=Path, metavar="DWI", help="a raw 4D NIfTI series")
    add(
        "--out",
        type=Path,
        required=True,
        metavar="DIR",
        help="folder for the report, metrics, maps and tractograms",
    )
    add(
        "--denoised",
        nargs="+",
        action="extend",
        default=[],
        metavar="NAME=FILE",
        help="another tool's result, to score too",
    )
    add("--reference", type=Path, metavar="FILE", help="a clean image or a repeat scan")
    add(
        "--region",
        nargs="+",
        action="extend",
        default=[],
        metavar="NAME=FILE",
        help=f"a mask, or a voxel as i,j,k, for: {', '.join(REGION_NAMES)}",
    )
    add("--noise", type=Path, metavar="FILE", help="a second place for the noise map")
    _compare(parser)
    _scan(parser)
    _method(parser)
    _execution(parser)


def _bids(commands: Any) -> None:
    parser = _command(commands, "bids", "Denoise a BIDS study, or sum it up.")
    add, labels = (
        parser.add_argument,
        dict[str, Any](nargs="+", action="extend", default=[], metavar="LABEL"),
    )
    add("bids_dir", type=Path, metavar="BIDS_DIR")
    add("out", type=Path, metavar="OUT_DIR")
    add("level", choices=("participant", "group"))
    add("--participant-label", "--participant_label", **labels, help="only these participants")
    add("--session-id", "--session_id", "--session-label", **labels, help="only these sessions")
    add(
        "--train-on",
        **labels,
        help="train one model a protocol on these participants, and use it for all",
    )
    add(
        "--raw-style",
        action="store_true",
        help="write a raw-style dataset, for QSIPrep's --denoise-method none",
    )
    add("--evaluate", action="store_true", help="run the full evaluation of each run")
    add("--dry-run", action="store_true", help="list what would be done")
    _compare(parser)
    _method(parser)
    _execution(parser)


def _simulate(commands: Any) -> None:
    kinds = _command(commands, "simulate", "Make noisy data whose truth is known.").add_subparsers(
        dest="kind", required=True
    )
    phantom = _command(kinds, "phantom", "A dMRI head phantom.")
    phantom.add_argument(
        "--snr", type=float, default=15, help="of white matter at b = 0 (default: 15)"
    )
    phantom.add_argument(
        "--shells",
        default="1000:30",
        metavar="B:N,...",
        help="b-values and their directions (default: 1000:30)",
    )
    phantom.add_argument("--b0s", type=int, default=2, help="unweighted volumes (default: 2)")
    phantom.add_argument(
        "--shape", type=int, nargs=3, metavar="N", help="voxels across the same field of view"
    )
    kspace = _command(kinds, "kspace", "The paper's multi-coil repeats of a clean image.")
    kspace.add_argument(
        "clean", type=Path, metavar="CLEAN", help="a clean image; of a series, the first volume"
    )
    kspace.add_argument(
        "--noise-level",
        type=float,
        default=0.05,
        help="σ of each coil, over the image's maximum (default: 0.05)",
    )
    kspace.add_argument("--repeats", type=int, default=16, help="(default: 16)")
    kspace.add_argument("--coils", type=int, default=4, help="(default: 4)")
    for parser in (phantom, kspace):
        parser.add_argument(
            "out",
            type=Path,
            metavar="OUT",
            help="the noisy series; the truth goes beside it, as *_clean",
        )
        parser.add_argument("--seed", type=int, default=0)
        _general(parser)


def _demo(commands: Any) -> None:
    parser = _command(commands, "demo", "Denoise and evaluate a phantom, or a public data set.")
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("difusion-demo"),
        metavar="DIR",
        help="(default: difusion-demo)",
    )
    parser.add_argument(
        "--dataset", choices=DATASETS, help="fetch this through DIPY, in place of the phantom"
    )
    _method(parser)
    _execution(parser)


def _compare(parser: Parser) -> None:
    def names(text: str) -> list[str]:
        return [name.strip() for name in text.split(",") if name.strip()]

    parser.add_argument(
        "--compare",
        type=names,
        action="extend",
        default=[],
        metavar="NAME,...",
        help="denoisers to run too: mppca, dwidenoise, patch2self, ascm",
    )


def _scan(parser: Parser) -> None:
    add = parser.add_argument_group("the scan").add_argument
    add("--bval", type=Path, metavar="FILE", help="b-values (default: found beside the image)")
    add(
        "--bvec",
        type=Path,
        metavar="FILE",
        help="directions, or MRtrix's four columns (default: likewise)",
    )
    add(
        "--mask", type=Path, metavar="FILE", help="denoise only here; the rest comes back as it was"
    )


def _method(parser: Parser, sampling: bool = True) -> None:
    add = parser.add_argument_group("the method").add_argument
    add("--method", choices=METHODS, help="twin (default), or paper as published")
    add("--preset", choices=PRESETS, help="how much work to do (default: default)")
    add("--seed", type=int, help="(default: 0)")
    add("--b0-threshold", type=float, metavar="B", help="the highest b-value of a b0 (default: 50)")
    add("--config", type=Path, metavar="FILE", help="settings in TOML; options win over it")
    if sampling:
        add(
            "--model",
            type=Path,
            metavar="FILE",
            help="use a model from 'difusion train', and do not train",
        )
        add(
            "--csnr",
            type=float,
            help="strength. twin: 0 is raw, 1 the default, about 1.1 the most. paper: 0.04",
        )
        add("--rician", action="store_true", default=None, help="remove the Rician noise floor")


def _execution(parser: Parser) -> None:
    add = parser.add_argument_group("where to run").add_argument
    add(
        "-w",
        "--work-dir",
        type=Path,
        metavar="DIR",
        help="keep the cache here (default: discard it at the end)",
    )
    add("--device", choices=DEVICES, help="(default: auto)")
    add(
        "--threads",
        "--omp-nthreads",
        type=int,
        metavar="N",
        help="threads a job (default: all that are allowed)",
    )
    add("--nprocs", "--n_cpus", type=int, metavar="N", help="processors for all jobs together")
    add(
        "--worker",
        choices=("debug", "cf", "slurm"),
        help="this process (default), parallel processes, or SLURM",
    )
    add("--container", metavar="IMAGE", help="run each job in this image, or .sif file")
    add(
        "--container-engine",
        choices=("podman", "docker", "apptainer", "singularity"),
        help="(default: whichever has the image)",
    )
    _general(parser)


def _general(parser: Parser) -> None:
    parser.add_argument("--force", action="store_true", help="replace outputs that exist")
    parser.add_argument("-q", "--quiet", action="store_true", help="print only warnings and errors")
    parser.add_argument(
        "--debug", action="store_true", help="show tracebacks and libraries' messages"
    )
