"""The paper's Stanford HARDI experiment, with its network, regions and settings.

    python stanford_hardi.py OUT_DIR [--worker slurm] [--small]

It trains four times (the scan, and three folds); the paper reports 5 hours each on an RTX 3090.
``--small`` runs the same steps on a phantom in seconds. To run a copy elsewhere, take
paper_experiments/ along.
"""

import argparse
import sys
from pathlib import Path

from paper_experiments.stanford import STANFORD_TRACKING, stanford_regions
from pydra_difusion import DifusionError
from pydra_difusion.cli import main
from pydra_difusion.evaluation.datasets import fetch_dataset
from pydra_difusion.scan.formats import open_image, write_image

SETTINGS = """preset = "published"
csnr = 0.04
[evaluation]
seed_density = {seed_density}
max_seeds = {max_seeds}
dipy_fbc = true
bvec_axes = "image"
""".format(**STANFORD_TRACKING)
SMALL = 'method = "paper"\npreset = "fast"\nsteps = 10\n[evaluation]\nregion_voxels = 20\n'

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("out", type=Path)
parser.add_argument("--small", action="store_true")
args, passed_on = parser.parse_known_args()
args.out.mkdir(parents=True, exist_ok=True)

if args.small:
    dwi, bval, bvec = (args.out / f"phantom.{end}" for end in ("nii", "bval", "bvec"))
    size = ["--shape", "20", "26", "12", "--shells", "2000:12"]
    main(["simulate", "phantom", str(dwi), *size, "--force"])
else:
    try:
        dwi, bval, bvec = fetch_dataset("stanford_hardi")
    except DifusionError as error:
        sys.exit(str(error))
image = open_image(dwi)
regions = [
    f"{name}={write_image(args.out / f'{name}.nii.gz', mask, image)}"
    for name, mask in stanford_regions(image.shape[:3]).items()
]

(args.out / "settings.toml").write_text(SMALL if args.small else SETTINGS)
words = ["evaluate", dwi, "--bval", bval, "--bvec", bvec, "--region", *regions]
words += ["--out", args.out / "evaluation", "--work-dir", args.out / "work", "--force"]
words += ["--config", args.out / "settings.toml"]
words += ["--compare", "patch2self" if args.small else "mppca,patch2self,ascm", *passed_on]
sys.exit(main(list(map(str, words))))
