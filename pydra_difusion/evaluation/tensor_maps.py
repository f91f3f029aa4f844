"""DTI maps, and the paper's test of how well ten directions reproduce them."""

import numpy as np

from pydra_difusion.evaluation.acquisition import TENSOR_DIRECTIONS, Acquisition, unmask
from pydra_difusion.evaluation.similarity import per_slice, slices_with
from pydra_difusion.support.errors import UnavailableError
from pydra_difusion.support.files import Json

#: Each map's full range; diffusivities, in mm²/s, reach that of free water.
RANGES = {"fa": 1.0, "md": 3e-3, "ad": 3e-3, "rd": 3e-3}
_SUBSET_DIRECTIONS = 10


def tensor_maps(
    data: np.ndarray, acquisition: Acquisition, brain: np.ndarray, volumes: np.ndarray | None = None
) -> dict[str, np.ndarray]:
    """FA, MD, AD, RD, and colour FA with red, green and blue along the scanner's axes."""
    fit = acquisition.fit_tensor(data[brain], volumes)
    values = {name: getattr(fit, name) for name in RANGES}
    values["colour_fa"] = fit.fa[:, None] * abs(fit.evecs[:, :, 0])
    return {name: unmask(np.nan_to_num(each), brain) for name, each in values.items()}


def ten_direction_test(
    data: np.ndarray, full: dict[str, np.ndarray], acquisition: Acquisition, brain: np.ndarray
) -> Json:
    """Score maps from the b0s and first ten directions against the raw scan's `full` maps."""
    volumes = np.intersect1d(acquisition.tensor_volumes, acquisition.table.weighted.nonzero())
    subset = volumes[:_SUBSET_DIRECTIONS]
    if len(subset) == len(volumes) or acquisition.directions(subset) < TENSOR_DIRECTIONS:
        raise UnavailableError(
            "The test needs more than ten directions, and a tensor from the first ten."
        )
    few = tensor_maps(data, acquisition, brain, acquisition.with_b0(subset))
    axis = acquisition.slice_axis
    found = {}
    for name, peak in RANGES.items():
        images = few[name].clip(0, peak), full[name].clip(0, peak)
        psnr, ssim = per_slice(*images, peak, slices_with(brain, axis), axis)
        found[name] = {"psnr": np.mean(psnr), "ssim": np.mean(ssim)}
    return found
