"""What the starting weights give alone, and whether they invent anything."""

from pathlib import Path

import numpy as np
from scipy import ndimage

from benchmarks.cases import CASES, Case
from benchmarks.quality import table
from benchmarks.running import DATA, Rows, read_scan
from pydra_difusion.evaluation.acquisition import Acquisition


def bottle() -> Case:
    """Real water, which has neither texture nor direction: whatever shows of either is error."""
    raw, gradients = read_scan(DATA / "prisma_water" / "dwi.nii.gz")
    b0 = raw[..., gradients.b0].mean(3)
    inside = ndimage.binary_erosion(b0 > b0.max() / 4, np.ones((9, 9, 1)))

    def texture(data: np.ndarray) -> float:
        detail = data - ndimage.gaussian_filter(data, (2, 2, 0, 0))
        return detail[inside][:, gradients.bvals > 500].std()

    def judge(out: np.ndarray) -> dict[str, float]:
        anisotropy = Acquisition(np.eye(4), gradients).fit_tensor(out[inside]).fa.mean()
        return {"texture over raw's": texture(out) / texture(raw), "FA": anisotropy}

    return Case(raw, gradients, judge)


def against_random(folder: Path) -> Rows:
    """The shipped weights with no training and with the default's, and training from nothing."""
    (untrained := folder / "untrained.toml").write_text("steps = 0")
    arms = {
        "`steps = 0`": f"--config {untrained}",
        "default": "",
        "`--init random`": "--init random",
    }
    cases = {name: CASES[name] for name in ("spinal cord", "rare signal")}
    return table(arms, cases | {"bottle of water": bottle}, folder)
