"""What a denoiser keeps of planted lesions, and whether they stand out from the noise it leaves."""

import numpy as np

from pydra_difusion.evaluation.acquisition import Acquisition
from pydra_difusion.evaluation.crossings import beyond_tensor
from pydra_difusion.evaluation.metrics import KINDS
from pydra_difusion.evaluation.noise_probe import STEP
from pydra_difusion.evaluation.planting import CROSSING, SIDES, Lesions
from pydra_difusion.support.errors import UnavailableError
from pydra_difusion.support.files import Json

_FALSE_POSITIVE_RATE = 0.05
#: Each map, the kind of lesion that is sought in it, and the sign of what that does to it.
_DETECTED_IN = {"fa": ("anisotropy", -1), "md": ("diffusivity", 1)}
_MIN_LESIONS = 3  # of a side and a kind, for a share to be reported
_MIN_KEPT = 1e-3


def detail_kept(response: np.ndarray, lesions: Lesions, acquisition: Acquisition) -> Json:
    """The share that survives by side and by kind, and the resolution that this amounts to.

    `response` is the (voxel, volume) change of the result at the lesions. The resolution is the
    side of the cube over which averaging would keep the same share.
    """
    found: Json = {}
    change = lesions.change
    for side in sorted(SIDES):
        kinds = {}
        for index, kind in enumerate(KINDS):
            rows = (lesions.side == side) & (lesions.kind == index)
            if rows.sum() >= _MIN_LESIONS * side**3 and change[rows].any():
                kinds[kind] = float((response * change)[rows].sum() / (change[rows] ** 2).sum())
        if len(kinds) == len(KINDS):
            count = len(np.unique(lesions.lesion[lesions.side == side]))
            found[f"side_{side}"] = {"kept": np.mean([*kinds.values()]), **kinds, "lesions": count}
    if "side_1" not in found:
        raise UnavailableError("The scan has too little white matter in which to plant lesions.")
    rows = lesions.kind == CROSSING
    if rows.any() and acquisition.order(acquisition.main_shell) >= 4:
        # What else the cube's neighbours or the head's motion bring is no crossing.
        crossing = beyond_tensor(change[rows], acquisition)
        found["crossing"] = (response[rows] * crossing).sum() / (crossing**2).sum()
    resolution = np.clip(found["side_1"]["kept"], _MIN_KEPT, 1) ** (-1 / 3)
    return found | {
        "resolution": resolution,
        "resolution_mm": resolution * acquisition.mean_voxel_size,
    }


def detection(
    result: np.ndarray,
    response: np.ndarray,
    noise_left: np.ndarray,
    lesions: Lesions,
    acquisition: Acquisition,
) -> Json:
    """The share of lesions whose mean FA, or MD, passes a threshold that noise passes at 5%.

    All are (voxel, volume) at the lesions: the `result` without them, the `response` to them, and
    the `noise_left` of the added noise. Every lesion is tried in the noise at every other one.
    """
    plain, changed, plus, minus = (
        acquisition.fit_tensor(result + each)
        for each in (0, response, noise_left / 2, -noise_left / 2)
    )
    first = np.unique(lesions.lesion, return_index=True)[1]
    sides, kinds = lesions.side[first], lesions.kind[first]

    def by_lesion(values: np.ndarray) -> np.ndarray:
        return np.bincount(lesions.lesion, np.nan_to_num(values)) / sides**3

    found: Json = {}
    for name, (kind, sign) in _DETECTED_IN.items():
        effect = by_lesion(sign * (getattr(changed, name) - getattr(plain, name)))
        noise = by_lesion(getattr(plus, name) - getattr(minus, name)) / (2 * STEP)
        for side in sorted(SIDES):
            effects = effect[(sides == side) & (kinds == KINDS.index(kind))]
            null = np.r_[noise[sides == side], -noise[sides == side]]
            if len(effects) >= _MIN_LESIONS and len(null) * _FALSE_POSITIVE_RATE >= 1:
                share = np.mean(
                    effects[:, None] + null > np.quantile(null, 1 - _FALSE_POSITIVE_RATE)
                )
                found.setdefault(name, {})[f"side_{side}"] = share
    if not found:
        raise UnavailableError("Too few lesions fit in the white matter to set a threshold.")
    return found
