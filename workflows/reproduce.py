"""The paper's tables and figures, as one page.

    python reproduce.py OUT_DIR [--dwi SCAN | --dataset NAME] [--only NAME ...] [--small]

Every run is a branch of one cached workflow, so runs that differ only in sampling share a model,
and a second call goes on where the first one ended. Writes experiments.html and experiments.tsv.
To run a copy elsewhere, take paper_experiments/ and paper_figures.toml along.
"""

import argparse
import sys
import tomllib
from pathlib import Path

import attrs

from paper_experiments.illustration import illustrate
from paper_experiments.page import Findings, experiments_page
from paper_experiments.plan import EXPERIMENTS, Measured, Plan, Result, RunName
from paper_experiments.published import NOISY, Published
from paper_experiments.stanford import STANFORD_TRACKING, stanford_regions
from paper_experiments.tables import as_tsv
from paper_experiments.variations import GAUSSIAN_SAMPLING
from paper_experiments.workflow import FIGURES, Experiments
from pydra_difusion import DifusionError, load_config
from pydra_difusion.evaluation.datasets import fetch_dataset
from pydra_difusion.evaluation.phantom import make_phantom
from pydra_difusion.evaluation.series import finite_magnitude
from pydra_difusion.execution import make_worker, submit
from pydra_difusion.method.model import Model, load_model
from pydra_difusion.method.prepare.stack import Stack
from pydra_difusion.scan.formats import open_image, write_image
from pydra_difusion.scan.series import checked_scan
from pydra_difusion.scan.source import open_companion, open_scan
from pydra_difusion.scan.tables import write_gradients
from pydra_difusion.support.errors import InputError
from pydra_difusion.support.files import load_json, make_folder, write_text
from pydra_difusion.tasks.axes import along_image_axes, require_bvec_file
from pydra_difusion.workflows import Denoise

PUBLISHED = Published(
    **tomllib.loads(Path(__file__).with_name("paper_figures.toml").read_text("utf-8"))
)
METHODS = [
    *(name for name in PUBLISHED.r_squared if name != NOISY),
    "neighbor2neighbor",
    "matched",
    "twin",
]
SMALL = {
    "overrides": {"steps": 6, "width": 8, "t_c": 12, "t_r": 4, "flips": 1},
    "methods": ["paper", "ddm2"],
    "levels": [2],
    "rounds": 1,
    "repeats": 3,
    "t_c": [24],
    "csnr": [1],
    "stage_1": [0.5, 1],
}


def make_plan(args: argparse.Namespace, bvec_axes: str) -> Plan:
    """What to run, and on which scan."""
    folder = make_folder(args.out / "inputs")
    if args.small:
        phantom = make_phantom({1000: 2, 2000: 12}, 1, shape=(24, 26, 4))
    else:
        phantom = make_phantom({1000: 15, 2000: 30}, 1, shape=(56, 64, 12))
    if args.dwi or args.dataset:
        source = open_scan(*([args.dwi] if args.dwi else fetch_dataset(args.dataset)))
        reference = args.reference and finite_magnitude(
            open_companion(args.reference, source.image).read()
        )
    elif args.reference:
        raise InputError("--reference", "has no scan to go with", "Give --dwi too")
    else:
        write_gradients(folder / "phantom.nii", phantom.gradients)
        source = open_scan(write_image(folder / "phantom.nii", phantom.noisy, phantom.affine))
        reference = phantom.clean

    image, table = source.image, source.gradients
    if table is None or max(map(len, table.shells), default=0) < 3:
        raise InputError(
            image.path, "has no shell of three volumes", "Give a scan with its b-values"
        )
    if args.dataset or (args.dwi and bvec_axes == "image"):  # DIPY's are along the image's axes
        require_bvec_file(image.path, None, None)
        table = along_image_axes(source)
    chosen = {"experiments": args.only, "rounds": args.rounds}
    chosen["levels"] = sorted({level - 1 for level in args.levels or ()})
    return Plan(
        image=image,
        data=finite_magnitude(source.load().data),
        table=table,
        reference=reference,
        clean=finite_magnitude(open_image(args.clean).read() if args.clean else phantom.clean)[
            ..., 0
        ],
        folder=folder,
        published=PUBLISHED,
        method="paper",
        staged_method="ddm2",
        preset=args.preset,
        **(SMALL if args.small else {"methods": METHODS})
        | {key: value for key, value in chosen.items() if value},
    )


def run(
    plan: Plan, args: argparse.Namespace
) -> tuple[dict[RunName, Result], dict[str, Measured], Model]:
    """Every run's files, the measures of some, and the model of the method as published."""
    config, runs = load_config(args.config), plan.write_inputs()
    evaluation, masks = config.evaluation, {}
    if args.dataset == "stanford_hardi":
        evaluation = attrs.evolve(evaluation, **STANFORD_TRACKING)
        for name, mask in stanford_regions(plan.data.shape[:3]).items():
            masks[name] = write_image(plan.folder / f"{name}.nii.gz", mask, plan.image)
    elif args.small:
        evaluation = attrs.evolve(evaluation, region_voxels=5, max_seeds=5)

    distinct, measured = (
        list(dict.fromkeys(runs.values())),
        list(dict.fromkeys(plan.measured.values())),
    )
    runtime = attrs.evolve(config.runtime, quiet=args.small)
    task = Experiments(
        dwi=plan.scan,
        scans=[each.dwi for each in distinct],
        variations=[each.settings for each in distinct],
        measured=measured,
        region_masks=masks,
        evaluation=evaluation,
        runtime=runtime,
    )
    work, worker = args.out / "work", make_worker(args.worker, cluster=config.slurm)
    out = submit(task, work, worker)

    # The published model, from the cache, is sampled once more with Gaussian noise in its reverse
    # steps. The whole chain is dear, and only the ablations show this run.
    base = Denoise(dwi=plan.scan, settings=plan.base, runtime=runtime)
    model = load_model(submit(base, work, worker).trained_model)
    changed = attrs.evolve(model, settings=attrs.evolve(model.settings, xi="gaussian"))
    task = Denoise(
        dwi=plan.scan,
        model=changed.save(plan.folder / "gaussian.safetensors"),
        settings=attrs.evolve(plan.base, eta=1, adaptive_stop="ablations" not in plan.experiments),
        runtime=runtime,
    )
    gaussian = submit(task, work, worker)

    results = {GAUSSIAN_SAMPLING: Result(gaussian.denoised, gaussian.sidecar)}
    for name, each in runs.items():
        branch = distinct.index(each)
        results[name] = Result(out.denoised[branch], out.sidecars[branch])
        if (sidecar := load_json(out.sidecars[branch]))["self_check"] is None:
            cause = sidecar["warnings"][-1].partition(". ")[0].rstrip(".")
            raise InputError(each.dwi, cause, "Give a larger scan, or a raw one")
    arms = {}
    for name, settings in plan.measured.items():
        branch = measured.index(settings)
        figures = {key: load_json(getattr(out, key)[branch]) for key in FIGURES}
        arms[name] = Measured(figures, out.maps[branch], out.tractograms[branch])
    return results, arms, attrs.evolve(model, settings=model.settings.sampled_as(plan.base))


def about_size(plan: Plan, args: argparse.Namespace) -> str:
    """On what the experiments ran, and whether at the paper's size."""
    size = "whose networks are far smaller than the paper's, so no figure here is of full size"
    if args.small:
        size = "cut down to try the steps, so that its figures mean nothing"
    elif args.preset == "published":
        size = "which has the paper's networks and training at full size"
    scan = f"{plan.image.path.name} ({' × '.join(map(str, plan.data.shape))})"
    clean = args.clean.name if args.clean else "a phantom"
    table_1 = f", and Table 1 on {clean}," * ("table_1" in plan.experiments)
    return f"Run on {scan}{table_1} with the preset {args.preset}, {size}."


def reproduce(args: argparse.Namespace) -> Path:
    """Run all, and write the page."""
    config = load_config(args.config)
    plan = make_plan(args, config.evaluation.bvec_axes)
    results, measured, model = run(plan, args)
    image = plan.image
    stack = Stack(checked_scan(image.path, plan.data, plan.table, None, image.slice_axis))
    shown = illustrate(stack, model, config.runtime)
    sections = Findings(plan, results, measured, stack.to_image(stack.tissue), shown).sections()
    tables = [(section.title, section.table) for section in sections if section.table]
    write_text(args.out / "experiments.tsv", as_tsv(tables))
    page = experiments_page(about_size(plan, args), sections)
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
parser.add_argument("--only", nargs="+", choices=EXPERIMENTS, help="run these (default: all)")
parser.add_argument(
    "--rounds", type=int, choices=range(1, 11), metavar="N", help="of Table 1 (default: 3)"
)
parser.add_argument("--levels", type=int, nargs="+", choices=range(1, 6), help="of Table 1")
parser.add_argument("--worker", choices=("debug", "cf", "slurm"), default="debug")
parser.add_argument("--config", type=Path, help="TOML, for its device, [slurm] and [evaluation]")
parser.add_argument("--small", action="store_true", help="try every step on a tiny phantom")

if __name__ == "__main__":
    try:
        print(reproduce(parser.parse_args()))
    except DifusionError as error:
        sys.exit(str(error))
