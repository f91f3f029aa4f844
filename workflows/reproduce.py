"""The paper's Table 1, ablations, sweeps and illustrations, as one page.

    python reproduce.py OUT_DIR [--dwi SCAN | --dataset NAME] [--worker slurm] [--small]

Every run is a branch of one cached workflow, so runs that differ only in sampling share a model,
and a second call goes on where the first one ended. Writes experiments.html and experiments.tsv.
The comparisons of R², SNR and tractography are those of ``difusion evaluate``.
"""

import argparse
import sys
from pathlib import Path

import attrs
import numpy as np

from pydra_difusion import DifusionError, Runtime, Settings
from pydra_difusion.errors import refusal
from pydra_difusion.evaluation.datasets import fetch_dataset
from pydra_difusion.evaluation.experiments.illustration import illustrate
from pydra_difusion.evaluation.experiments.plan import NOISY, Plan, RunName
from pydra_difusion.evaluation.experiments.variations import AS_PUBLISHED, GAUSSIAN_SAMPLING
from pydra_difusion.evaluation.metrics import tsv
from pydra_difusion.evaluation.phantom import make_phantom
from pydra_difusion.execution import submit
from pydra_difusion.files import load_json, make_folder, write_text
from pydra_difusion.method.model import Model, load_model
from pydra_difusion.method.prepare.stack import Stack
from pydra_difusion.report.experiment_tables import Result, sections
from pydra_difusion.report.experiments import experiments_page
from pydra_difusion.scan.formats import open_image
from pydra_difusion.scan.series import checked_scan
from pydra_difusion.scan.source import open_companion, open_scan
from pydra_difusion.workflows import Denoise

#: The paper's Table 1: PSNR and SSIM at each level of noise.
TABLE_1 = {
    NOISY: [(13.72, 11.38), (16.09, 20.65), (20.38, 37.41), (23.76, 52.02), (26.63, 64.62)],
    "patch2self": [(11.20, 24.53), (17.63, 43.94), (24.91, 65.34), (30.26, 78.61), (33.87, 86.13)],
    "noisier2noise": [
        (16.78, 23.72),
        (22.13, 50.83),
        (26.80, 71.77),
        (26.40, 70.32),
        (32.82, 87.31),
    ],
    "ddm2": [(17.92, 26.02), (21.76, 49.57), (23.25, 59.64), (29.14, 77.96), (31.35, 81.43)],
    "paper": [(19.91, 39.05), (23.60, 62.02), (26.96, 77.36), (28.69, 83.43), (30.63, 89.52)],
}
SMALL = {"levels": [2], "rounds": 1, "repeats": 3, "t_c": [24], "csnr": [1]}
SMALL_TRAINING = {"steps": 6, "width": 8, "t_c": 12, "t_r": 4, "flips": 1}


def make_plan(args: argparse.Namespace) -> tuple[Plan, str]:
    """The plan, and the name of its scan."""
    if args.small:
        phantom = make_phantom({1000: 2, 2000: 4}, 1, shape=(24, 26, 4))
    else:
        phantom = make_phantom({1000: 15, 2000: 30}, 1, shape=(56, 64, 12))
    name, data, table, reference = "a phantom", phantom.noisy, phantom.gradients, phantom.clean
    if args.dwi or args.dataset:
        source = open_scan(*([args.dwi] if args.dwi else fetch_dataset(args.dataset)))
        name, table, axis = source.image.path.name, source.gradients, source.image.slice_axis
        if table is None or max(map(len, table.shells), default=0) < 3:
            raise refusal(name, "has no shell of three volumes", "Give a scan with its b-values")
        data = finite(np.moveaxis(source.load().data, axis, 2))
        reference = args.reference and finite(
            np.moveaxis(open_companion(args.reference, source.image).read(), axis, 2)
        )
    elif args.reference:
        raise refusal("--reference", "has no scan to go with", "Give --dwi too")
    plan = Plan(
        data=data,
        table=table,
        reference=reference,
        clean=finite(open_image(args.clean).read() if args.clean else phantom.clean)[..., 0],
        folder=make_folder(args.out / "inputs"),
        base=Settings(method="paper", preset=args.preset, **SMALL_TRAINING if args.small else {}),
        table_1=TABLE_1,
        **SMALL if args.small else {},
    )
    return plan, name


def finite(values: np.ndarray) -> np.ndarray:
    return np.nan_to_num(values, copy=False, posinf=0, neginf=0)


def numbers(cell: str) -> tuple[float, float | None]:
    value, _, spread = cell.partition(" ± ")
    return float(value), float(spread) if spread else None


def run(plan: Plan, args: argparse.Namespace) -> tuple[dict[RunName, Result], Model]:
    """Every run's files, and the model of the method as published."""
    runs, runtime, work = plan.write_inputs(), Runtime(quiet=args.small), args.out / "work"
    distinct = list(dict.fromkeys(runs.values()))
    scans, settings = map(list, zip(*distinct, strict=True))
    split = Denoise(runtime=runtime).split(("dwi", "settings"), dwi=scans, settings=settings)
    out = submit(split, work, args.worker)
    branches = {name: distinct.index(each) for name, each in runs.items()}
    results = {name: Result(out.denoised[n], out.sidecar[n]) for name, n in branches.items()}
    for name, result in results.items():
        if (sidecar := load_json(result.sidecar))["self_check"] is None:
            cause = sidecar["warnings"][-1].rstrip(".")
            raise refusal(runs[name].dwi, cause, "Give a larger scan, or a raw one")

    # ξ is a setting of training, so sampling with another takes a copy of the model.
    model = load_model(out.trained_model[branches[AS_PUBLISHED]])
    gaussian = attrs.evolve(model, settings=attrs.evolve(model.settings, xi="gaussian"))
    task = Denoise(
        dwi=runs[AS_PUBLISHED].dwi,
        model=gaussian.save(plan.folder / "gaussian.safetensors"),
        settings=attrs.evolve(plan.base, eta=1, adaptive_stop=False),
        runtime=runtime,
    )
    out = submit(task, work, args.worker)
    results[GAUSSIAN_SAMPLING] = Result(out.denoised, out.sidecar)
    return results, attrs.evolve(model, settings=model.settings.sampled_as(plan.base))


def reproduce(args: argparse.Namespace) -> Path:
    """Run all, and write the page."""
    plan, name = make_plan(args)
    results, model = run(plan, args)
    stack = Stack(checked_scan(name, plan.data, plan.table, None, 2))
    found = sections(plan, results, stack.to_image(stack.tissue))
    cells = [
        (section.title, row, column, *numbers(value))
        for section in found
        for row, *values in section.table.rows
        for column, value in zip(section.table.header[1:], values, strict=True)
    ]
    write_text(args.out / "experiments.tsv", tsv(("table", "run", "figure", "value", "sd"), cells))
    size = "whose networks are far smaller than the paper's"
    if args.small:
        size = "cut down to try the steps, so that its figures mean nothing"
    elif args.preset == "published":
        size = "which has the paper's networks and training at full size"
    clean = args.clean.name if args.clean else "a phantom"
    scale = f"Run on {name}, and Table 1 on {clean}, with the preset {args.preset}, {size}."
    page = experiments_page(scale, found, illustrate(stack, model, Runtime()))
    return write_text(args.out / "experiments.html", page)


parser = argparse.ArgumentParser(
    description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
)
parser.add_argument("out", type=Path)
scan = parser.add_mutually_exclusive_group()
scan.add_argument("--dwi", type=Path, help="a scan with its table beside it (default: a phantom)")
scan.add_argument("--dataset", choices=("stanford_hardi", "sherbrooke_3shell"))
parser.add_argument("--reference", type=Path, help="a clean copy of the scan, or a repeat")
parser.add_argument("--clean", type=Path, help="a 3D image for Table 1 (default: a phantom's b0)")
parser.add_argument("--preset", choices=("fast", "default", "published"), default="default")
parser.add_argument("--worker", choices=("debug", "cf", "slurm"), default="debug")
parser.add_argument("--small", action="store_true", help="try every step on a tiny phantom")

if __name__ == "__main__":
    try:
        print(reproduce(parser.parse_args()))
    except DifusionError as error:
        sys.exit(str(error))
