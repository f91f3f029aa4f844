"""The paper's simulation: multi-coil repeats at five levels of noise, denoised by both methods.

    python simulation.py OUT_DIR [--clean IMAGE] [--preset PRESET] [--small]

Each level is the noise that gives one of the PSNRs of the paper's inputs, here over the tissue.
Writes simulation.tsv.
"""

import argparse
import warnings
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy.optimize import brentq

from pydra_difusion import DifusionWarning, denoise
from pydra_difusion.evaluation.kspace import kspace_repeats
from pydra_difusion.evaluation.phantom import make_phantom

INPUT_PSNRS = (13.7, 16.1, 20.4, 23.8, 26.6)

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("out", type=Path)
parser.add_argument("--clean", type=Path, help="a clean 3D image (default: the phantom's b0)")
parser.add_argument("--preset", default="default")
parser.add_argument("--small", action="store_true")
args = parser.parse_args()

if args.clean:
    clean = nib.load(args.clean).get_fdata()
else:
    clean = make_phantom({}, 1, shape=(24, 28, 16) if args.small else (96, 112, 40)).clean[
        :, :, 4:-4:2, 0
    ]
tissue, peak = clean > 0.1 * clean.max(), clean.max()
work = {"steps": 30, "width": 8, "flips": 1} if args.small else {"preset": args.preset}


def psnr(repeats: np.ndarray) -> float:
    return 10 * np.log10(peak**2 / np.mean((repeats - clean[..., None])[tissue] ** 2))


rows = ["level\tnoisy\tpaper\ttwin"]
for wanted in INPUT_PSNRS:
    level = brentq(
        lambda level, wanted=wanted: psnr(kspace_repeats(clean, level, 2)) - wanted,
        1e-3,
        1,
        xtol=1e-4,
    )
    noisy = kspace_repeats(clean, level, 16)
    with warnings.catch_warnings(
        action="ignore", category=DifusionWarning
    ):  # the truth is known here
        results = [denoise(noisy, method=method, **work) for method in ("paper", "twin")]
    rows.append(f"{level:.3f}\t" + "\t".join(f"{psnr(series):.1f}" for series in (noisy, *results)))
    print(rows[-1], flush=True)
args.out.mkdir(parents=True, exist_ok=True)
(args.out / "simulation.tsv").write_text("\n".join(rows) + "\n")
