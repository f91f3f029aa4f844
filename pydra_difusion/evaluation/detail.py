"""What a denoiser keeps of planted lesions, and whether they stand out from the noise it leaves."""

import numpy as np

from pydra_difusion.evaluation.acquisition import Acquisition
from pydra_difusion.evaluation.crossings import beyond_tensor
from pydra_difusion.evaluation.metrics import KINDS
from pydra_difusion.evaluation.noise_probe import STEP
from pydra_difusion.evaluation.planting import CROSSING, SIDES, Lesions
from pydra_difusion.support.errors import UnavailableError
from pydra_difusion.support.files import Json

FALSE_ALARMS = 0.05
#: Each map, the kind of lesion that is sought in it, and the sign of what that does to it.
SOUGHT = {"fa": ("anisotropy", -1), "md": ("diffusivity", 1)}
_MIN_LESIONS = 3  # of a side and a kind, for a share to be told
_MIN_KEPT = 1e-3


def detail_kept(answer: np.ndarray, lesions: Lesions, acquisition: Acquisition) -> Json:
    """The share that survives by side and by kind, and the resolution that this amounts to.

    `answer` is the (voxel, volume) change of the result at the lesions. The resolution is the side
    of the cube over which averaging would keep the same share.
    """
    found: Json = {}
    given = lesions.change
    for side in sorted(SIDES):
        kinds = {}
        for place, kind in enumerate(KINDS):
            rows = (lesions.side == side) & (lesions.kind == place)
            if rows.sum() >= _MIN_LESIONS * side**3 and given[rows].any():
                kinds[kind] = float((answer * given)[rows].sum() / (given[rows] ** 2).sum())
        if len(kinds) == len(KINDS):
            count = len(np.unique(lesions.lesion[lesions.side == side]))
            found[f"side_{side}"] = {"kept": np.mean([*kinds.values()]), **kinds, "lesions": count}
    if "side_1" not in found:
        raise UnavailableError("The scan has too little white matter in which to plant lesions.")
    rows = lesions.kind == CROSSING
    if rows.any() and acquisition.order(acquisition.main_shell) >= 4:
        # What else the cube's neighbours or the head's motion bring is no crossing.
        crossing = beyond_tensor(given[rows], acquisition)
        found["crossing"] = (answer[rows] * crossing).sum() / (crossing**2).sum()
    voxel = np.cbrt(acquisition.voxel_size.prod())
    resolution = np.clip(found["side_1"]["kept"], _MIN_KEPT, 1) ** (-1 / 3)
    return found | {"resolution": resolution, "resolution_mm": resolution * voxel}


def detection(
    result: np.ndarray,
    answer: np.ndarray,
    passed: np.ndarray,
    lesions: Lesions,
    acquisition: Acquisition,
) -> Json:
    """The share of lesions whose mean FA, or MD, passes a threshold that noise passes at 5%.

    All are (voxel, volume) at the lesions: the `result` without them, the `answer` to them, and
    what is `passed` on of the probe's noise. Every lesion is tried in the noise of every place.
    """
    plain, changed, plus, minus = (
        acquisition.fit_tensor(result + each) for each in (0, answer, passed / 2, -passed / 2)
    )
    first = np.unique(lesions.lesion, return_index=True)[1]
    sides, kinds = lesions.side[first], lesions.kind[first]

    def by_lesion(values: np.ndarray) -> np.ndarray:
        return np.bincount(lesions.lesion, np.nan_to_num(values)) / sides**3

    found: Json = {}
    for name, (kind, sign) in SOUGHT.items():
        effect = by_lesion(sign * (getattr(changed, name) - getattr(plain, name)))
        noise = by_lesion(getattr(plus, name) - getattr(minus, name)) / (2 * STEP)
        for side in sorted(SIDES):
            effects = effect[(sides == side) & (kinds == KINDS.index(kind))]
            null = np.r_[noise[sides == side], -noise[sides == side]]
            if len(effects) >= _MIN_LESIONS and len(null) * FALSE_ALARMS >= 1:
                share = np.mean(effects[:, None] + null > np.quantile(null, 1 - FALSE_ALARMS))
                found.setdefault(name, {})[f"side_{side}"] = share
    if not found:
        raise UnavailableError("Too few lesions fit in the white matter to set a threshold.")
    return found
