"""Finding the slices of single volumes that lost signal, as when the head moved during one."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

MIN_PEERS = 3  # volumes of one b-value, for their median to be a reference

# Tuned on phantoms and on the public scans of docs/data.md.
_MIN_CHANGE, _MIN_CHANGE_ALONE = 0.8, 0.65  # of a slice's signal, or its inverse
_MIN_Z, _SURE_CHANGE = 5, 0.6  # a slice with less than that is dropped, whatever its spread
_SHARP = 0.35  # of a slice's loss, at most, in the slice next to it
_MIN_NEIGHBOUR = 0.75  # of a slice's usual signal, in a slice next to it that is not air
_MIN_VOXELS = 50  # of tissue, in a slice that is judged


def find_dropouts(
    data: np.ndarray, volumes: np.ndarray, groups: Sequence[np.ndarray], tissue: np.ndarray
) -> np.ndarray:
    """The (volume, slice) share of its signal that each dropped slice kept, and 1 for all others.

    `groups` are positions among the `volumes` of the series `data`.
    """
    means = np.full((len(volumes), len(tissue), 3), np.nan)
    slices = len(tissue)
    for index in np.flatnonzero(tissue.sum((1, 2)) >= _MIN_VOXELS).tolist():
        rows, columns = (along[:: len(along) // 400 + 1] for along in np.nonzero(tissue[index]))
        for side in range(max(index - 1, 0), min(index + 2, slices)):
            values = np.nan_to_num(data[:, side, rows, columns][volumes], posinf=0)
            means[:, index, side - index + 1] = values.clip(0).mean(1)
    signal, odd = slice_signal(means, [group for group in groups if len(group) >= MIN_PEERS])
    kept = np.ones((len(data), slices), np.float32)
    kept[volumes] = np.where(odd & (signal < 1), signal, 1)
    return kept


def slice_signal(means: np.ndarray, groups: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Each slice's signal over what is expected of it, or NaN, and whether that is a fault.

    `means` is (volume, slice, 3): the mean over a slice's tissue of the slice before it, of itself
    and of the one after it, or NaN. Expected is that slice in the volume's peers, scaled by the
    volume's other slices.
    """
    signal = np.full(means.shape[:2], np.nan)
    odd = np.zeros(means.shape[:2], bool)
    judged = np.flatnonzero(np.isfinite(means[0, :, 1]))
    for group in groups if len(judged) >= 3 else ():
        cells = np.ix_(group, judged)
        logs = np.log(means[cells].clip(1e-3 * np.nanmean(abs(means[cells])) + 1e-30))
        if len(group) < MIN_PEERS:  # so only the slices next to each can vouch for it
            signal[cells] = np.exp(
                (logs[..., 1] - np.fmin(logs[..., 0], logs[..., 2])).clip(None, 0)
            )
            odd[cells] = signal[cells] < _MIN_CHANGE_ALONE
            continue
        usual = np.median(logs, 0)
        changes = logs - usual
        changes -= _level(changes[..., 1])[..., None]
        own = changes[..., 1]
        # Few volumes tell a slice's spread badly, so the slices around it have a say.
        spread = ndimage.median_filter(1.4826 * np.median(abs(own), 0), 3, mode="nearest")
        sure = -np.log(_SURE_CHANGE)
        chance = _MIN_Z * spread
        dark = -own > chance.clip(-np.log(_MIN_CHANGE), sure)
        bright = own > chance.clip(sure)
        signal[cells] = np.exp(own)
        odd[cells] = _abrupt(dark, changes) | _notched(changes, usual) | _abrupt(bright, -changes)
    return signal, odd


def _abrupt(dark: np.ndarray, changes: np.ndarray) -> np.ndarray:
    """Those runs of `dark` slices that end sharply on both sides. Fibres and motion fade."""
    runs, _ = ndimage.label(dark, [[0, 0, 0], [1, 1, 1], [0, 0, 0]])
    abrupt = np.zeros_like(dark)
    for cells in ndimage.find_objects(runs):
        (before, first, _), (_, last, after) = changes[cells][0, [0, -1]]
        abrupt[cells] = not (before < _SHARP * first or after < _SHARP * last)
    return abrupt


def _notched(changes: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """The slices that are very dark, and well below the mean of the two next to them.

    That finds a dropout amid slices that fade, as at the base of the skull. A fade alone is a
    slope, which lies on that mean. Air cannot fade, so a slice next to it is left out; `usual` is
    the (slice, 3) logarithm of the signal in most volumes.
    """
    before, own, after = np.moveaxis(changes, -1, 0)
    depth = own - (before + after) / 2
    is_amid_tissue = usual.min(1) - usual[:, 1] > np.log(_MIN_NEIGHBOUR)
    return is_amid_tissue & (own < np.log(_MIN_CHANGE_ALONE)) & (depth < np.log(_MIN_CHANGE))


def _level(changes: np.ndarray) -> np.ndarray:
    """Each volume's own level. If half of its slices are dropped, it is that of the others."""
    low, middle, high = (np.quantile(changes, q, 1, keepdims=True) for q in (0.3, 0.5, 0.7))
    split = (high - low > -np.log(_MIN_CHANGE)) & (abs(high) < abs(low) / 2)
    return np.where(split, high, middle)
