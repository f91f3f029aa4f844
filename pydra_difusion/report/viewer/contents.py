"""The data of the viewer, which templates/viewer.js reads."""

import numpy as np

from pydra_difusion.report.viewer.packing import pack
from pydra_difusion.report.viewer.pieces import Piece, every, plan_pieces
from pydra_difusion.report.viewer.residuals import Residuals
from pydra_difusion.report.views import Preview, Viewpoint, Volumes
from pydra_difusion.support.files import Json

MAX_BYTES = 9_000_000  # which are 12 MB as text
_BYTES_FOR_STILLS = 200_000  # for each arm's pictures elsewhere on the page
_MIN_BITS = 3.2  # for a value: enough for noise in steps of about σ/2
_STEPS_PER_SIGMA, _GREYS, _COLOURS = 4, 128, 40


class Contents:
    """What a page of so many `arms` shows of a scan. Our result, `ours`, decides where to look.

    Each arm is packed by itself, so arms can be packed in different jobs. Ours is stored as it
    is, and each other one as its difference from ours, which is small and so costs few bits.
    """

    def __init__(
        self, view: Viewpoint, ours: Volumes, sigma: np.ndarray, run: Json, arms: int
    ) -> None:
        self.view, self.ours, self.residuals = view, ours, Residuals(view, sigma, run)
        self.removed = self.residuals.by_slice(ours)
        priority = self.residuals.priority(self.removed)
        self.volume, self.slice = map(int, np.unravel_index(priority.argmax(), priority.shape))
        bits_an_arm = 8 * max(MAX_BYTES / arms - _BYTES_FOR_STILLS, MAX_BYTES / arms / 4)
        self.plan = plan_pieces(
            view.head, view.image.slice_axis, priority, [view.volume, 0], bits_an_arm / _MIN_BITS
        )
        self.bits = max(bits_an_arm / self.plan.values, _MIN_BITS)
        self.tops = [_top(volume) for volume in view.raw]

    def arm(self, series: Volumes) -> tuple[Preview, Json]:
        """An arm's still planes, and its part of the viewer's data."""
        view, plan, is_ours = self.view, self.plan, series is self.ours
        stills, colours = view.preview(series), view.colour_fa(series)
        packed: Json = {"pieces": [None] * len(plan.pieces), "colour": None}
        if colours is not None:
            stills["colour_fa"] = view.plane(colours)
            channels = [plan.take(plan.colour, colours[..., channel]) for channel in range(3)]
            packed["colour"] = pack(np.concatenate(channels), 1 / _COLOURS, self.bits)
        bases = [None] * len(self.tops) if is_ours else self.ours
        for number, (volume, base) in enumerate(zip(series, bases, strict=True)):
            stored = volume if base is None else volume - base
            step = self.residuals.typical * self.residuals.levels[number] / _STEPS_PER_SIGMA
            finest = min(step, self.tops[number] / _GREYS)
            for place, piece in enumerate(plan.pieces):
                if piece.volume == number:
                    values = plan.take(piece, stored)
                    packed["pieces"][place] = pack(values, finest, self.bits, smooth=is_ours)
            if number == self.volume:
                stills["worst"] = view.plane(volume, self.slice)
        if series is not view.raw:
            stills["removed"] = self.removed if is_ours else self.residuals.by_slice(series)
            packed["removed"] = pack(stills["removed"].T, 0.01, 32)
        return stills, packed | ({"scan": self._scan()} if is_ours else {})

    def _scan(self) -> Json:
        """What the arms share. The axes are the file's."""
        view, residuals, held = self.view, self.residuals, self.plan.held
        sigma = Piece(0, every(max(3, max(held.shape) // 32)))
        return {
            "shape": view.image.shape,
            "sliceAxis": view.image.slice_axis,
            "orientation": view.orientation.astype(int).tolist(),
            "voxelSize": view.voxel_size.tolist(),
            "bvals": view.gradients and view.gradients.bvals.round().tolist(),
            "tops": self.tops,
            "measured": residuals.measured,
            "levels": residuals.levels,
            "sigma": self._described(sigma)
            | pack(residuals.sigma[sigma.box], residuals.typical / 200, 8),
            "runs": pack(np.stack([held.argmax(0), held.sum(0)]).astype(np.float32), 1, 64),
            "hasTissue": (residuals.counts > 0).tolist(),
            "colour": self._described(self.plan.colour),
            "pieces": [self._described(piece) for piece in self.plan.pieces],
            "worst": {
                "volume": self.volume,
                "voxel": residuals.worst_voxel(self.ours, self.volume, self.slice),
            },
        }

    def _described(self, piece: Piece) -> Json:
        return {
            "volume": piece.volume,
            "start": [each.start for each in piece.box],
            "size": self.plan.held[piece.box].shape,
            "stride": piece.box[0].step,
        }


def _top(volume: np.ndarray) -> float:
    """The top of a volume's grey scale."""
    sample = volume.ravel("F")[:: 1 + volume.size // 20_000]
    return float(np.percentile(abs(sample), 99.7) or abs(volume).max() or 1)
