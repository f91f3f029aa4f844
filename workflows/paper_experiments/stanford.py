"""The paper's regions and seeds in Stanford HARDI."""

import numpy as np

#: Six seeds along each side of a voxel, for all 27 voxels of the seed region.
STANFORD_TRACKING = {"seed_density": 6, "max_seeds": 27 * 6**3}
_STANFORD_GRID = (81, 106, 76)
_STANFORD_VOXELS = {"callosum": (40, 70, 38), "semiovale": (30, 76, 38)}
#: The optic radiation, on the full grid: three voxels a side in V1, and the LGN.
_STANFORD_BOXES = {"seed": ((25, 28, 30), (28, 31, 33)), "target": ((30, 37, 23), (40, 47, 33))}


def stanford_regions(shape: tuple[int, ...]) -> dict[str, np.ndarray]:
    """The paper's regions of Stanford HARDI, as masks. Another `shape` gets them in proportion."""
    scale = np.divide(shape, _STANFORD_GRID)
    masks = {name: np.zeros(shape, bool) for name in (*_STANFORD_VOXELS, *_STANFORD_BOXES)}
    for name, voxel in _STANFORD_VOXELS.items():
        masks[name][tuple((scale * voxel).astype(int))] = True
    for name, (low, high) in _STANFORD_BOXES.items():
        corners = (scale * low).astype(int), np.ceil(scale * high).astype(int)
        masks[name][tuple(map(slice, *corners))] = True
    return masks
