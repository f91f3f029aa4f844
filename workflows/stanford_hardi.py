"""The paper's Stanford HARDI experiment, with its network, regions and settings.

    python stanford_hardi.py OUT_DIR [--worker slurm] [--small]

It trains four times (the scan, and three folds); the paper reports 5 hours each on an RTX 3090.
``--small`` runs the same steps on a phantom in seconds.
"""

import argparse
import sys
from pathlib import Path

import nibabel as nib
import numpy as np

from pydra_difusion.cli import main
from pydra_difusion.evaluation.datasets import fetch_dataset

GRID = np.array([81, 106, 76])
VOXELS = {"callosum": (40, 70, 38), "semiovale": (30, 76, 38)}
# The optic radiation, on the full grid: three voxels a side in V1, and the LGN.
BOXES = {
    "seed": ((25, 28, 30), (28, 31, 33)),
    "target": ((30, 37, 23), (40, 47, 33)),
}
SETTINGS = (
    'preset = "published"\ncsnr = 0.04\n[evaluation]\nseed_density = 6\nmax_seeds = 5832\n'
    'dipy_fbc = true\nbvec_axes = "image"\n'
)
SMALL = 'method = "paper"\npreset = "fast"\nsteps = 10\n[evaluation]\nregion_voxels = 20\n'

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("out", type=Path)
parser.add_argument("--small", action="store_true")
args, passed_on = parser.parse_known_args()
args.out.mkdir(parents=True, exist_ok=True)

if args.small:
    dwi, bval, bvec = (args.out / f"phantom.{end}" for end in ("nii", "bval", "bvec"))
    main(
        [
            "simulate",
            "phantom",
            str(dwi),
            "--shape",
            "20",
            "26",
            "12",
            "--shells",
            "2000:12",
            "--force",
        ]
    )
else:
    dwi, bval, bvec = fetch_dataset("stanford_hardi")
image = nib.load(dwi)
scale = image.shape[:3] / GRID

regions = [
    f"{name}={','.join(map(str, (voxel * scale).astype(int)))}" for name, voxel in VOXELS.items()
]
for name, (low, high) in BOXES.items():
    mask = np.zeros(image.shape[:3], np.uint8)
    mask[tuple(map(slice, (low * scale).astype(int), np.ceil(high * scale).astype(int)))] = 1
    nib.save(nib.Nifti1Image(mask, image.affine), args.out / f"{name}.nii.gz")
    regions.append(f"{name}={args.out / name}.nii.gz")

(args.out / "settings.toml").write_text(SMALL if args.small else SETTINGS)
words = [
    "evaluate",
    dwi,
    "--bval",
    bval,
    "--bvec",
    bvec,
    "--out",
    args.out / "evaluation",
    "--force",
]
words += [
    "--config",
    args.out / "settings.toml",
    "--work-dir",
    args.out / "work",
    "--region",
    *regions,
]
words += ["--compare", "patch2self" if args.small else "mppca,patch2self,ascm", *passed_on]
sys.exit(main(list(map(str, words))))
