"""The data of the viewer, which templates/viewer.js reads."""

import itertools

import numpy as np

from pydra_difusion.report.quality import measure_quality
from pydra_difusion.report.residuals import Residuals
from pydra_difusion.report.viewer.packing import decimal_step, pack
from pydra_difusion.report.viewer.selection import select
from pydra_difusion.report.views import Preview, Viewpoint, Volumes
from pydra_difusion.support.files import Json

MAX_CHARACTERS = 22_000_000
_STEPS_PER_SIGMA, _GREYS, _COLOURS = 3, 100, 50  # the first two at least
_ERROR_STEPS_PER_SIGMA = 20
_COLOUR_COST, _SIGMA_COST = 2.0, 0.2  # characters a voxel


class Contents:
    """What a page of so many `arms` shows of a scan. Our result, `ours`, decides where to look.

    Each arm is packed by itself, so arms can be packed in different jobs. Ours is stored as it
    is, and each other one as its difference from ours, which is small and so costs few bits.

    `error` is each value's expected RMS error, in the shape and units of `ours`: give
    ``Volumes(open_image(path))``. The viewer then has a row of pictures of it, and tells its value.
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
        self.view, self.ours, self.error = view, ours, error
        self.residuals = residuals = Residuals(view, sigma, run)
        self.noise = [residuals.typical * level for level in residuals.levels]
        self.quality = measure_quality(view, residuals)
        self.lost_floor = residuals.lost_floor(ours)
        self.removed = residuals.by_slice(ours, self.lost_floor)
        priority = residuals.priority(self.removed)
        self.volume, self.slice = map(int, np.unravel_index(priority.argmax(), priority.shape))
        self.tops = [_top(volume) for volume in view.raw]
        self.steps = [
            decimal_step(min(noise / _STEPS_PER_SIGMA, top / _GREYS))
            for noise, top in zip(self.noise, self.tops, strict=True)
        ]
        self.error_step = decimal_step(residuals.typical / _ERROR_STEPS_PER_SIGMA)
        self.selection = select(
            view.head,
            view.slice_axis,
            priority,
            [(fault.volume, fault.voxel[view.slice_axis]) for fault in self.quality.faults],
            (view.volume, int(residuals.counts.argmax())),
            np.array([*self._costs(arms), arms * _COLOUR_COST]),
            MAX_CHARACTERS - _SIGMA_COST * view.head.sum(),
        )

    def arm(self, series: Volumes) -> tuple[Preview, Json]:
        """An arm's still planes, and its part of the viewer's data."""
        view, take, is_ours = self.view, self.selection.take, series is self.ours
        stills, colours = view.preview(series), view.colour_fa(series)
        packed: Json = {"volumes": [], "colour": None}
        if colours is not None:
            stills["colour_fa"] = view.plane(colours)
            packed["colour"] = [pack(take(-1, colours[..., n]), 1 / _COLOURS) for n in range(3)]
        bases = itertools.repeat(None) if is_ours else self.ours.as_stored()
        for number, (volume, base) in enumerate(zip(series.as_stored(), bases, strict=False)):
            base = None if base is None else take(number, base)
            packed["volumes"].append(pack(take(number, volume), self.steps[number], base))
            if number == self.volume:
                stills["worst"] = np.nan_to_num(view.plane(volume, self.slice), posinf=0, neginf=0)
        if series is not view.raw:
            coils = self.lost_floor if is_ours else self.residuals.lost_floor(series)
            packed["lostFloor"] = coils
            stills["weighted_residual"] = view.plane(self._residual(series, view.volume, coils))
            stills["worst_residual"] = view.plane(
                self._residual(series, self.volume, coils), self.slice
            )
            stills["removed"] = self.removed if is_ours else self.residuals.by_slice(series, coils)
            packed["removed"] = pack(stills["removed"].T, 0.01)
        if is_ours:
            stills["slice_signal"] = self.quality.slice_signal
            packed |= {"scan": self._scan(), "quality": self.quality.record}
        return stills, packed

    def _residual(self, series: Volumes, volume: int, coils: float) -> np.ndarray:
        raw = self.view.raw[volume]
        return raw - self.residuals.with_floor(raw, series[volume], volume, coils)

    def _costs(self, arms: int) -> list[float]:
        """The characters that a voxel of each volume takes in all arms, by a trial on a sample."""
        where = np.flatnonzero(self.view.head.ravel("F"))
        where = where[np.arange(len(where)) // 256 % (1 + len(where) // 8192) == 0]
        noise = np.random.default_rng(0).standard_normal(len(where))
        costs, errors = [], self.error or itertools.repeat(None)
        for ours, error, step, sigma in zip(
            self.ours, errors, self.steps, self.noise, strict=False
        ):
            size = len(pack(ours.ravel("F")[where], step)["data"])
            size += (arms - 1) * len(pack(sigma * noise, step, 0 * noise)["data"])
            if error is not None:
                size += len(pack(error.ravel("F")[where], self.error_step)["data"])
            costs.append(size / len(where))
        return costs

    def _scan(self) -> Json:
        """What the arms share. The axes are the file's."""
        view, residuals, selection = self.view, self.residuals, self.selection
        sigma_step = residuals.typical / 100
        return {
            "shape": view.image.shape,
            "sliceAxis": view.slice_axis,
            "orientation": view.orientation.astype(int).tolist(),
            "voxelSize": view.voxel_size.tolist(),
            "bvals": view.gradients and view.gradients.bvals.round().tolist(),
            "tops": self.tops,
            "measured": residuals.measured,
            "levels": residuals.levels,
            "sigma": pack(residuals.sigma.T[selection.inside.T].clip(sigma_step), sigma_step),
            "inside": pack(selection.inside, 1),
            "held": ["".join(map(str, row)) for row in selection.slices.astype(int).tolist()],
            "hasTissue": (residuals.counts > 0).tolist(),
            "error": self.error
            and [
                pack(selection.take(number, volume), self.error_step)
                for number, volume in enumerate(self.error.as_stored())
            ],
            "worst": {
                "volume": self.volume,
                "voxel": residuals.worst_voxel(self.ours, self.volume, self.slice),
            },
        }


def _top(volume: np.ndarray) -> float:
    """The top of a volume's grey scale."""
    sample = volume.ravel("F")[:: 1 + volume.size // 20_000]
    return float(np.percentile(abs(sample), 99.7) or abs(volume).max() or 1)
