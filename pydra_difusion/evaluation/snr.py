"""SNR and CNR of the corpus callosum against the background, volume by volume."""

import numpy as np

from pydra_difusion.evaluation.acquisition import Acquisition
from pydra_difusion.evaluation.regions import Regions
from pydra_difusion.support.errors import UnavailableError
from pydra_difusion.support.files import Json


def snr_and_cnr(data: np.ndarray, acquisition: Acquisition, regions: Regions) -> Json:
    """Both ratios in scanner units, and as the paper takes them: each slice scaled to [0, 1]."""
    signal = regions["callosum"].nonzero()
    background = regions["background"]
    table = acquisition.gradients
    volumes = np.flatnonzero(table.weighted) if table else np.arange(data.shape[3])
    in_plane = tuple(axis for axis in range(3) if axis != acquisition.slice_axis)
    found: dict[str, list[float]] = {"snr": [], "cnr": [], "snr_scaled": [], "cnr_scaled": []}
    for index in volumes:
        volume = data[..., index].astype(float)
        if volume[background].std() == 0:
            continue
        span = np.ptp(volume, axis=in_plane, keepdims=True)
        scaled = (volume - volume.min(in_plane, keepdims=True)) / np.where(span > 0, span, 1)
        for suffix, image in (("", volume), ("_scaled", scaled)):
            mean = image[signal].mean()
            air = image[background]
            found[f"snr{suffix}"].append(mean / air.std())
            found[f"cnr{suffix}"].append((mean - air.mean()) / air.std())
    if not found["snr"]:
        raise UnavailableError("No weighted volume has any variation in its background.")
    return {
        name: {"mean": np.mean(values), "std": np.std(values), "per_volume": values}
        for name, values in found.items()
    }
