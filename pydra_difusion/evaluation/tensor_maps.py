"""DTI maps, and the paper's test of how well ten directions reproduce them."""

import numpy as np
from dipy.reconst.dti import TensorFit

from pydra_difusion.evaluation.acquisition import TENSOR_DIRECTIONS, Acquisition, count_directions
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
    return maps_of(acquisition.fit_tensor(data[brain], volumes), brain)


def maps_of(fit: TensorFit, brain: np.ndarray) -> dict[str, np.ndarray]:
    """The same, of a `fit` of the voxels of `brain`."""
    values = {name: getattr(fit, name) for name in RANGES}
    values["colour_fa"] = fit.fa[:, None] * abs(fit.evecs[:, :, 0])
    maps = {name: np.zeros(brain.shape + v.shape[1:], np.float32) for name, v in values.items()}
    for name, image in maps.items():
        image[brain] = np.nan_to_num(values[name])
    return maps


def ten_direction_test(
    data: np.ndarray,
    full: dict[str, np.ndarray],
    acquisition: Acquisition,
    brain: np.ndarray,
    axis: int = 2,
) -> Json:
    """Maps from the b0s and first ten directions of `data`, against the raw scan's `full` maps."""
    table, used = acquisition.table, acquisition.tensor_volumes
    directions = used[table.weighted[used]]
    assert table.bvecs is not None
    if (
        len(directions) <= _SUBSET_DIRECTIONS
        or count_directions(table.bvecs[directions[:_SUBSET_DIRECTIONS]]) < TENSOR_DIRECTIONS
    ):
        raise UnavailableError(
            "The test needs more than ten directions, and a tensor from the first ten."
        )
    few = tensor_maps(
        data, acquisition, brain, acquisition.with_b0(directions[:_SUBSET_DIRECTIONS])
    )
    found = {}
    for name, peak in RANGES.items():
        images = few[name].clip(0, peak), full[name].clip(0, peak)
        psnr, ssim = per_slice(*images, peak, slices_with(brain, axis), axis)
        found[name] = {"psnr": np.mean(psnr), "ssim": np.mean(ssim)}
    return found
