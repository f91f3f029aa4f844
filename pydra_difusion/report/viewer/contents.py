"""The data of the viewer, which templates/voxels.js reads."""

import itertools
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import attrs
import numpy as np

from pydra_difusion.evaluation.metrics import lookup
from pydra_difusion.report.colour import display_maps
from pydra_difusion.report.pictures import residual_map
from pydra_difusion.report.quality import measure_quality
from pydra_difusion.report.residuals import NoiseScale, Residual, denoised_tissue
from pydra_difusion.report.viewer.packing import decimal_step, pack
from pydra_difusion.report.viewer.selection import select
from pydra_difusion.report.views import Viewpoint, Volumes, central_voxel
from pydra_difusion.scan.formats import on_grid_of, open_image
from pydra_difusion.scan.formats.magnitude import real_valued
from pydra_difusion.scan.series import Source
from pydra_difusion.support.files import Json, PathLike

MAX_CHARACTERS = 22_000_000
# Quantisation: a value has at least this many steps.
_STEPS_PER_SIGMA = 3
_GREY_LEVELS = 100
_COLOUR_LEVELS = 50
_ERROR_STEPS_PER_SIGMA = 20
# Packed size, in characters a voxel.
_COLOUR_COST = 2.0
_SIGMA_COST = 0.2


class Arm(NamedTuple):
    """What a page shows of one series."""

    contents: "Contents"
    residual_map: str | None  # a picture, of volumes by slices; the raw scan has none
    stills: dict[str, np.ndarray]
    packed: Json


class Contents:
    """Chooses what a page of so many `arms` shows, by the residual of our result, `ours`.

    Ours is stored as it is, and each other arm as its difference from ours, which is small and so
    costs few bits.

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
        self.noise = noise = NoiseScale(view, sigma, run)
        self.quality = measure_quality(view, noise)
        self.residual = Residual(view, noise, denoised_tissue(view, noise, ours), ours)
        middle = central_voxel(self.residual.tissue)
        self.middle_slice = middle[view.slice_axis]
        self.worst = self.residual.worst_place()
        # The worst place of a sound result is chance, or the base of the skull, and tells little.
        typical: Json = {"volume": view.volume, "voxel": middle}
        self.start = self.worst if self.residual.is_excessive.any() else typical
        self.white_levels = [_white_level(volume) for volume in view.raw]
        self.steps = [
            decimal_step(min(noise.median_sigma * level / _STEPS_PER_SIGMA, white / _GREY_LEVELS))
            for level, white in zip(noise.levels, self.white_levels, strict=True)
        ]
        self.error_step = decimal_step(noise.median_sigma / _ERROR_STEPS_PER_SIGMA)
        faults = self.quality.record["faults"]
        self.selection = select(
            view.head,
            view.slice_axis,
            self.residual.lower_bound,
            faults=[(fault["volume"], fault["voxel"][view.slice_axis]) for fault in faults],
            typical=(view.volume, self.middle_slice),
            cost=np.array([*self._volume_costs(arms), arms * _COLOUR_COST]),
            budget=MAX_CHARACTERS - _SIGMA_COST * view.head.sum(),
        )

    def arm(self, series: Volumes) -> Arm:
        """Measure a series, take its still images, and pack it for the viewer."""
        view = self.view
        selection = self.selection
        bases: Iterable[np.ndarray | None] = selection.volumes(self.ours)
        residual = None
        if series is self.ours:
            bases = itertools.repeat(None)
            residual = self.residual
        elif series is not view.raw:
            residual = Residual(view, self.noise, self.residual.tissue, series)
        packed: Json = {
            "volumes": list(map(pack, selection.volumes(series), self.steps, bases)),
            "lostFloor": residual and residual.coils,
            "removed": residual and pack(residual.rms.T, 0.01),
        }
        maps = display_maps(view, series)
        if maps:
            channels = np.moveaxis(maps["colour_fa"], 3, 0)
            packed["colour"] = [
                pack(selection.take(-1, each), 1 / _COLOUR_LEVELS) for each in channels
            ]

        stills = {name: view.plane(values, self.middle_slice) for name, values in maps.items()}
        for name, volume, slice_index in (
            ("weighted", view.volume, self.middle_slice),
            ("start", self.start["volume"], self.start["voxel"][view.slice_axis]),
        ):
            stills[name] = view.plane(series[volume], slice_index)
            if residual:
                stills[f"{name}_residual"] = view.plane(residual[volume], slice_index)
        picture = residual_map(residual, selection.slices[:-1]) if residual else None
        return Arm(self, picture, stills, packed)

    def viewer_data(self, arms: Mapping[str, Arm], run: Json) -> Json:
        """The JSON that templates/voxels.js reads, on the file's axes."""
        view = self.view
        noise = self.noise
        selection = self.selection
        sigma_step = noise.median_sigma / 100
        return {
            "shape": view.image.shape,
            "sliceAxis": view.slice_axis,
            "orientation": view.orientation.astype(int).tolist(),
            "bvals": view.gradients and view.gradients.bvals.round().tolist(),
            "tops": self.white_levels,
            "levels": noise.levels,
            "noiseLevels": lookup(run, "noise.volume_sigma"),
            "motion": run.get("motion"),
            "backedOff": run.get("backed_off"),
            "sigma": pack(noise.sigma.T[selection.inside.T].clip(sigma_step), sigma_step),
            "inside": pack(selection.inside, 1),
            "held": ["".join(map(str, row)) for row in selection.slices.astype(int).tolist()],
            "hasTissue": np.isfinite(self.residual.lower_bound[0]).tolist(),
            "error": self.error
            and [pack(values, self.error_step) for values in selection.volumes(self.error)],
            "worst": self.worst,
            "start": self.start,
            "arms": [{"name": name, **arm.packed} for name, arm in arms.items()],
        }

    def _volume_costs(self, arms: int) -> list[float]:
        """Estimate the characters that a voxel of each volume takes in all arms, from a sample."""
        sample = np.flatnonzero(self.view.head.ravel("F"))
        sample = sample[np.arange(len(sample)) // 256 % (1 + len(sample) // 8192) == 0]
        noise = np.random.default_rng(0).normal(0, self.noise.median_sigma, len(sample))
        errors = self.error or itertools.repeat(None)
        costs = []
        for ours, error, step, level in zip(
            self.ours, errors, self.steps, self.noise.levels, strict=False
        ):
            size = len(pack(ours.ravel("F")[sample], step)["data"])
            size += (arms - 1) * len(pack(level * noise, step, 0 * noise)["data"])
            if error is not None:
                size += len(pack(error.ravel("F")[sample], self.error_step)["data"])
            costs.append(size / len(sample))
        return costs


def _white_level(volume: np.ndarray) -> float:
    """The top of a volume's grey scale."""
    sample = volume.ravel("F")[:: 1 + volume.size // 20_000]
    return float(np.percentile(abs(sample), 99.7) or abs(volume).max() or 1)


def contents_of(
    raw: Source,
    denoised: PathLike,
    sigma: np.ndarray,
    run: Json,
    error: PathLike | None,
    arms: int = 2,
) -> Contents:
    """The contents for a scan and the files of its result. Complex values show their magnitude."""

    def volumes(path: PathLike) -> Volumes:
        return Volumes(real_valued(on_grid_of(open_image(path), raw.image)))

    view = Viewpoint(attrs.evolve(raw, image=real_valued(raw.image, raw.imaginary)))
    return Contents(view, volumes(denoised), sigma, run, arms, volumes(error) if error else None)
