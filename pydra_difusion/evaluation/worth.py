"""How many averaged scans an arm is worth in the maps of white matter.

All signals are (voxel, volume). The best evidence is a clean reference, then a repeat, and then the
arm's response to added noise.
"""

import numpy as np

from pydra_difusion.evaluation.acquisition import Acquisition
from pydra_difusion.evaluation.floor import Floor
from pydra_difusion.evaluation.noise_probe import STEP
from pydra_difusion.method.trust import worth
from pydra_difusion.support.errors import UnavailableError
from pydra_difusion.support.files import Json

_TYPICAL_SNR = 10  # signals are scaled to this mean, which only decides where 0 is cut off
_LINEAR_STEP = 0.1
_MIN_RELATIVE_SIGNAL = 1 / 3  # of the median; air or bone in a mask would outweigh all tissue


def against_reference(
    data: np.ndarray, raw: np.ndarray, reference: np.ndarray, acquisition: Acquisition
) -> Json:
    """The squared error of each raw map over that of the arm's."""
    before, after = _squared_errors(data, raw, reference, acquisition)
    return {name: before[name] / after[name] for name in worth.MAPS if after[name]}


def against_repeat(
    data: np.ndarray, raw: np.ndarray, repeat: np.ndarray, acquisition: Acquisition
) -> Json:
    """That ratio against a `repeat`, less its own noise: half of what the raw maps differ by.

    Noise biases the repeat's FA, so the anisotropic part of the tensor stands for that.
    """
    before, after = _squared_errors(data, raw, repeat, acquisition)
    proxies = {"fa": "anisotropy", "md": "md", "direction": "direction"}
    left = {name: after[key] / before[key] - 0.5 for name, key in proxies.items() if before[key]}
    return {name: 0.5 / error for name, error in left.items() if error > 0}


def by_added_noise(
    result: np.ndarray,
    raw: np.ndarray,
    surroundings: np.ndarray,
    added: np.ndarray,
    passed: np.ndarray,
    floor: Floor,
    acquisition: Acquisition,
    seed: int,
) -> Json:
    """Estimate the worth as a run does, from signals in scanner units.

    `added` is the difference of a noisier pair, and `passed` that of the arm's results of it. The
    `surroundings` of each voxel in the `raw` scan stand for its true signal.
    """
    design = _design(acquisition)
    floor_removed = floor.was_removed(result, raw)
    left = passed / (2 * STEP)
    if floor_removed:
        nudged = floor.added_to(result + _LINEAR_STEP * left)
        result = floor.added_to(result)
        left = (nudged - result) / _LINEAR_STEP
    parts = surroundings, raw - result, added / (2 * STEP), left
    found = worth.estimate_worth(
        worth.Samples(*((part / floor.sigma).T for part in parts)),
        lambda values: worth.fit_maps(values * floor.levels[:, None], design),
        floor.coils,
        floor_removed,
        seed,
    )
    if found is None:
        raise UnavailableError("Too little of the white matter stands clear of the noise floor.")
    return dict(found)


def _squared_errors(
    data: np.ndarray, raw: np.ndarray, reference: np.ndarray, acquisition: Acquisition
) -> list[dict[str, float]]:
    """The mean squared error of each map against the `reference`'s, for `raw` and for `data`."""
    tissue = reference.mean(1) > _MIN_RELATIVE_SIGNAL * np.median(reference.mean(1))
    if not tissue.any():
        raise UnavailableError("What the arm is held against covers none of the white matter.")
    design = _design(acquisition)
    unit = abs(raw).mean() / _TYPICAL_SNR
    *maps, true = (worth.fit_maps(each[tissue].T / unit, design) for each in (raw, data, reference))
    return [{name: np.mean((each[name] - true[name]) ** 2) for name in true} for each in maps]


def _design(acquisition: Acquisition) -> np.ndarray:
    if (design := worth.design_matrix(acquisition.table)) is None:
        raise UnavailableError("The scan's directions do not determine a tensor.")
    return design
