"""The paper's ablations as one Pydra split; those that differ only in sampling share a model.

    python ablations.py OUT_DIR [--clean IMAGE] [--preset PRESET] [--worker cf] [--small]

They run on noisy repeats of one image, where the method's premise holds. Writes ablations.tsv.
"""

import argparse
from pathlib import Path

import nibabel as nib
import numpy as np

from pydra_difusion import Settings
from pydra_difusion.evaluation.kspace import kspace_repeats
from pydra_difusion.evaluation.phantom import make_phantom
from pydra_difusion.execution import submit
from pydra_difusion.workflows import Denoise

ABLATIONS = {
    "as published": {},
    "no Fusion": {"fusion": False},
    "Gaussian noise": {"xi": "gaussian"},
    "all 1000 steps trained": {"t_c": 1000},
    "no adaptive stop": {"adaptive_stop": False},
    "DDIM, no stop": {"t_r": 1, "adaptive_stop": False},
    "DDPM, no stop": {"t_r": 300, "adaptive_stop": False},
    "eta 1, no stop": {"eta": 1, "adaptive_stop": False},
}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("out", type=Path)
parser.add_argument("--clean", type=Path, help="a clean 3D image (default: the phantom's b0)")
parser.add_argument("--preset", default="fast")
parser.add_argument("--worker", default="debug")
parser.add_argument("--small", action="store_true")
args = parser.parse_args()
args.out.mkdir(parents=True, exist_ok=True)

if args.clean:
    clean = nib.load(args.clean).get_fdata()
else:
    clean = make_phantom({}, 1, shape=(20, 20, 4) if args.small else (64, 72, 6)).clean[..., 0]
noisy = kspace_repeats(clean, 0.05, 3 if args.small else 16)
nib.save(nib.Nifti1Image(noisy, np.eye(4)), args.out / "repeats.nii")

work = {"steps": 10, "width": 8} if args.small else {}
settings = [
    Settings(method="paper", preset=args.preset, **work, **change) for change in ABLATIONS.values()
]
outputs = submit(
    Denoise(dwi=args.out / "repeats.nii").split(settings=settings), args.out / "work", args.worker
)

rows, tissue = ["ablation\tpsnr"], clean > 0.1 * clean.max()
for name, series in zip(
    ["noisy", *ABLATIONS],
    [noisy, *(nib.load(f).get_fdata() for f in outputs.denoised)],
    strict=True,
):
    error = np.mean((series - clean[..., None])[tissue] ** 2)
    rows.append(f"{name}\t{10 * np.log10(clean.max() ** 2 / error):.2f}")
(args.out / "ablations.tsv").write_text("\n".join(rows) + "\n")
print(*rows, sep="\n")
