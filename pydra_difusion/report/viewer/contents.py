"""The data of the viewer, which templates/voxels.js reads."""

import itertools

import numpy as np

from pydra_difusion.report.colour import display_maps
from pydra_difusion.report.quality import measure_quality
from pydra_difusion.report.residuals import Residuals
from pydra_difusion.report.viewer.packing import decimal_step, pack
from pydra_difusion.report.viewer.panel import RESIDUAL_LIMIT
from pydra_difusion.report.viewer.selection import select
from pydra_difusion.report.views import Stills, Viewpoint, Volumes
from pydra_difusion.support.files import Json

MAX_CHARACTERS = 22_000_000
# Quantisation: a value has at least this many steps.
_STEPS_PER_SIGMA = 3
_GREY_LEVELS = 100
_COLOUR_LEVELS = 50
_ERROR_STEPS_PER_SIGMA = 20
# Packed size, in characters a voxel.
_COLOUR_COST = 2.0
_SIGMA_COST = 0.2


class Contents:
    """Chooses what a page of so many `arms` shows, by the residual of our result, `ours`.

    Each arm is packed by itself, so arms can be packed in different jobs. Ours is stored as it
    is, and each other one as its difference from ours, which is small and so costs few bits.

    `error` is each value's expected RMS error, in the shape and units of `ours`. The viewer then
    has a row of pictures of it.
    """

    def __init__(
        self,
        view: Viewpoint,
        ours: Volumes,
        sigma: np.ndarray,
        run: Json,
        arms: int,
        error: Volumes | None = None,
    ) -> None:
        self.view = view
        self.ours = ours
        self.error = error
        self.residuals = residuals = Residuals(view, sigma, run, ours)
        self.quality = measure_quality(view, residuals)
        self.our_rms = residuals.rms_by_slice(ours, residuals.removed_floor(ours))
        priority = residuals.lower_bound(self.our_rms)
        worst_volume, worst_slice = divmod(int(priority.argmax()), priority.shape[1])
        self.excessive_slices = int((priority > RESIDUAL_LIMIT).sum())
        self.middle = residuals.middle_voxel()
        self.worst: Json = {
            "volume": worst_volume,
            "voxel": residuals.worst_voxel(ours, worst_volume, worst_slice),
            "rms": float(self.our_rms.flat[priority.argmax()]),
        }
        # The worst place of a sound result is chance, or the base of the skull, and tells little.
        typical: Json = {"volume": view.volume, "voxel": self.middle}
        self.start = self.worst if self.excessive_slices else typical
        self.volume_sigma = [residuals.median_sigma * level for level in residuals.levels]
        self.white_levels = [_white_level(volume) for volume in view.raw]
        self.steps = [
            decimal_step(min(noise / _STEPS_PER_SIGMA, white / _GREY_LEVELS))
            for noise, white in zip(self.volume_sigma, self.white_levels, strict=True)
        ]
        self.error_step = decimal_step(residuals.median_sigma / _ERROR_STEPS_PER_SIGMA)
        faults = self.quality.record["faults"]
        self.selection = select(
            view.head,
            view.slice_axis,
            priority,
            faults=[(fault["volume"], fault["voxel"][view.slice_axis]) for fault in faults],
            typical=(view.volume, self.middle[view.slice_axis]),
            cost=np.array([*self._volume_costs(arms), arms * _COLOUR_COST]),
            budget=MAX_CHARACTERS - _SIGMA_COST * view.head.sum(),
        )

    def arm(self, series: Volumes) -> tuple[Stills, Json]:
        """An arm's still images, and its part of the viewer's data."""
        view = self.view
        take = self.selection.take
        is_ours = series is self.ours
        middle_slice = self.middle[view.slice_axis]
        maps = display_maps(view, series)
        stills: Stills = {name: view.plane(values, middle_slice) for name, values in maps.items()}
        packed: Json = {"volumes": [], "colour": None}
        bases = itertools.repeat(None) if is_ours else self.ours.as_stored()
        for index, (volume, base) in enumerate(zip(series.as_stored(), bases, strict=False)):
            base = None if base is None else take(index, base)
            packed["volumes"].append(pack(take(index, volume), self.steps[index], base))
        if (colours := maps.get("colour_fa")) is not None:
            packed["colour"] = [
                pack(take(-1, colours[..., channel]), 1 / _COLOUR_LEVELS) for channel in range(3)
            ]

        coils = 0.0
        if series is not view.raw:
            packed["lostFloor"] = coils = self.residuals.removed_floor(series)
            rms = self.our_rms if is_ours else self.residuals.rms_by_slice(series, coils)
            packed["removed"] = pack(rms.T, 0.01)
            is_excessive = self.residuals.lower_bound(rms) > RESIDUAL_LIMIT
            stills["rms"] = np.where(is_excessive, rms, rms.clip(0, RESIDUAL_LIMIT))
        for name, index, slice_index in (
            ("weighted", view.volume, middle_slice),
            ("start", self.start["volume"], self.start["voxel"][view.slice_axis]),
        ):
            volume = series[index]
            residual = self.residuals.residual(view.raw[index], volume, index, coils)
            stills[name] = view.plane(volume, slice_index)
            stills[f"{name}_residual"] = view.plane(residual, slice_index)
        if is_ours:
            stills["slice_signal"] = self.quality.slice_signal
            packed |= {"scan": self._shared_data(), "quality": self.quality.record}
        return stills, packed

    def _volume_costs(self, arms: int) -> list[float]:
        """Estimate the characters that a voxel of each volume takes in all arms, from a sample."""
        sample = np.flatnonzero(self.view.head.ravel("F"))
        sample = sample[np.arange(len(sample)) // 256 % (1 + len(sample) // 8192) == 0]
        noise = np.random.default_rng(0).standard_normal(len(sample))
        errors = self.error or itertools.repeat(None)
        costs = []
        for ours, error, step, sigma in zip(
            self.ours, errors, self.steps, self.volume_sigma, strict=False
        ):
            size = len(pack(ours.ravel("F")[sample], step)["data"])
            size += (arms - 1) * len(pack(sigma * noise, step, 0 * noise)["data"])
            if error is not None:
                size += len(pack(error.ravel("F")[sample], self.error_step)["data"])
            costs.append(size / len(sample))
        return costs

    def _shared_data(self) -> Json:
        """The data that all arms share, on the file's axes."""
        view = self.view
        residuals = self.residuals
        selection = self.selection
        sigma_step = residuals.median_sigma / 100
        return {
            "shape": view.image.shape,
            "sliceAxis": view.slice_axis,
            "orientation": view.orientation.astype(int).tolist(),
            "voxelSize": view.voxel_size.tolist(),
            "bvals": view.gradients and view.gradients.bvals.round().tolist(),
            "tops": self.white_levels,
            "measured": residuals.is_measured,
            "levels": residuals.levels,
            "sigma": pack(residuals.sigma.T[selection.inside.T].clip(sigma_step), sigma_step),
            "inside": pack(selection.inside, 1),
            "held": ["".join(map(str, row)) for row in selection.slices.astype(int).tolist()],
            "hasTissue": (residuals.voxels_by_slice > 0).tolist(),
            "error": self.error
            and [
                pack(selection.take(index, volume), self.error_step)
                for index, volume in enumerate(self.error.as_stored())
            ],
            "middleSlice": self.middle[view.slice_axis],
            "excessiveSlices": self.excessive_slices,
            "worst": self.worst,
            "start": self.start,
        }


def _white_level(volume: np.ndarray) -> float:
    """The top of a volume's grey scale."""
    sample = volume.ravel("F")[:: 1 + volume.size // 20_000]
    return float(np.percentile(abs(sample), 99.7) or abs(volume).max() or 1)
