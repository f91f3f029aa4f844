"""Fibre-to-bundle coherence (Portegies et al. 2015).

A point's local coherence is the density of other streamlines at its position and in its direction,
under the contour-enhancement kernel. The kernel is evaluated from positions and tangents, not
looked up on a grid, so that moving or turning a bundle changes nothing.
"""

import os
from collections.abc import Sequence
from pathlib import Path
from tempfile import gettempdir

import attrs
import numpy as np
from dipy.tracking.streamline import set_number_of_points
from scipy.spatial import KDTree

from pydra_difusion.support.errors import UnavailableError
from pydra_difusion.support.locks import Lease
from pydra_difusion.support.machine import numpy_workers

D33, D44, TIME = 1.0, 0.02, 1.0  # the kernel's spatial and angular diffusion, and its time
MIN_POINTS = 10  # of a streamline that is scored
WINDOW = 7  # points, over which the weakest stretch is averaged
MIN_RELATIVE_FBC = 0.125  # of a streamline that cleaning keeps
REACH = 3.5  # voxels; beyond it the kernel is under 5% of its peak
_SPACING = 1.4  # voxels between the points at which the kernel is evaluated: its own width
_LEAF_SIZE = 64
_CHUNK = 2048


@attrs.frozen(eq=False)
class Coherence:
    """FBC of the streamlines that are long enough to have one."""

    scored: list[int]  # their indices in the bundle
    local: list[np.ndarray]  # one value a point
    relative: np.ndarray  # each one's least coherent stretch, over the bundle's mean

    @property
    def kept(self) -> np.ndarray:
        """Which of them survive cleaning."""
        return self.relative > MIN_RELATIVE_FBC

    def summary(self) -> dict[str, float]:
        """The bundle's count of streamlines, mean FBC, and share kept."""
        return {
            "streamlines": len(self.scored),
            "local_fbc": float(np.concatenate(self.local).mean()),
            "relative_fbc": float(self.relative.mean()),
            "share_kept": float(self.kept.mean()),
        }


def kernel(
    points: np.ndarray, tangents: np.ndarray, others: np.ndarray, other_tangents: np.ndarray
) -> np.ndarray:
    """The kernel, with a peak of 1, between each of some oriented points and each of `others`.

    In the frame halfway between two tangents it is exp(−√(across² / (D33 D44) +
    (along² / D33 + angle² / D44)²) / 4t).
    """
    ones, other_ones = np.ones_like(points[:, :1]), np.ones_like(others[:, :1])

    def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return np.einsum("ij,ij->i", a, b)[:, None]

    def pairs(left: tuple[np.ndarray, ...], right: tuple[np.ndarray, ...]) -> np.ndarray:
        return np.concatenate(left, 1) @ np.concatenate(right, 1).T

    # Sums over pairs are matrix products, and the rest is done in place: this is the inner loop.
    square = pairs(
        (-2 * points, dot(points, points), ones), (others, other_ones, dot(others, others))
    )
    cosine = tangents @ other_tangents.T
    along = pairs((-points, ones), (other_tangents, dot(others, other_tangents)))
    along *= 1 - 2 * (cosine < 0).astype(cosine.dtype)
    along += pairs((tangents, -dot(points, tangents)), (others, other_ones))
    np.abs(cosine, out=cosine)
    along *= along
    along /= 2 + 2 * cosine
    energy = 7 - cosine
    energy *= 1 - cosine  # three times the angle's square, to 0.5% within 45°
    energy *= D33 / (3 * D44)
    energy += along
    energy *= energy
    within = square < REACH**2
    square -= along
    energy += np.abs(square, out=square) * (D33 / D44)
    np.sqrt(energy, out=energy)
    energy *= -1 / (4 * TIME * D33)
    return np.multiply(np.exp(energy, out=energy), within, out=energy)


def coherence(streamlines: Sequence[np.ndarray], voxel: float = 1.0, threads: int = 1) -> Coherence:
    """Local and relative FBC. `voxel` is the kernel's unit of length, in that of `streamlines`."""
    scored = [
        i
        for i, line in enumerate(streamlines)
        if len(line) >= MIN_POINTS and np.ptp(line, axis=0).any()
    ]
    if len(scored) < 2:
        raise UnavailableError(
            f"Coherence needs two streamlines of ten points, and {len(scored)} reached the target."
        )
    lines = [_Segments(np.asarray(streamlines[i], float) / voxel) for i in scored]
    counts = [len(line.midpoints) for line in lines]
    density = _density(
        np.concatenate([line.midpoints for line in lines]),
        np.concatenate([line.tangents for line in lines], dtype="f4"),
        np.repeat([line.length for line in lines], counts).astype("f4"),
        np.repeat(np.arange(len(lines), dtype="i4"), counts),
        threads,
    )
    parts = np.split(density / (len(lines) - 1), np.cumsum(counts)[:-1])
    local = [
        np.interp(line.arc, line.midpoint_arc, part)
        for line, part in zip(lines, parts, strict=True)
    ]
    weakest = np.array(
        [np.convolve(values, np.ones(WINDOW) / WINDOW, "valid").min() for values in local]
    )
    return Coherence(scored, local, weakest / (np.mean([values.mean() for values in local]) or 1))


def dipy_relative_fbc(
    streamlines: Sequence[np.ndarray], unit: float = 1.0, threads: int = 1
) -> np.ndarray:
    """DIPY's relative FBC. It changes if a bundle is moved.

    `unit` is the kernel's unit of length. Published work leaves it at one millimetre.
    """
    from dipy.denoise.enhancement_kernel import EnhancementKernel
    from dipy.tracking.fbcmeasures import FBCMeasures

    with Lease.on(Path(gettempdir(), f"dipy-kernel-{os.getuid()}")).held():  # DIPY caches it there
        table = EnhancementKernel(D33, D44, TIME, verbose=False)
    lines = [np.asarray(line, float) / unit for line in streamlines]
    measures = FBCMeasures(lines, table, num_threads=threads)
    return np.array(measures.get_points_rfbc_thresholded(-1.0, emphasis=0.01)[2])


class _Segments:
    """A streamline, cut into equal segments of about `_SPACING`."""

    def __init__(self, points: np.ndarray) -> None:
        self.arc = np.r_[0, np.cumsum(np.linalg.norm(np.diff(points, axis=0), axis=1))]
        count = max(1, round(self.arc[-1] / _SPACING + 1e-3))  # off the half, where ties would be
        self.length = self.arc[-1] / count
        self.midpoint_arc = self.length * (np.arange(count) + 0.5)
        resampled = set_number_of_points(points, 2 * count + 1)
        self.midpoints = resampled[1::2]
        chords = np.diff(resampled[::2], axis=0)
        self.tangents = chords / np.linalg.norm(chords, axis=1, keepdims=True).clip(1e-12)


def _density(
    points: np.ndarray, tangents: np.ndarray, lengths: np.ndarray, owner: np.ndarray, threads: int
) -> np.ndarray:
    """Sum the kernel at each segment over the segments of all other streamlines.

    The kernel is symmetric, so a leaf of the k-d tree meets only itself and later leaves.
    """
    nodes = [KDTree(points, leafsize=_LEAF_SIZE).tree]
    leaves = []
    while nodes:
        node = nodes.pop()
        if isinstance(node, KDTree.leafnode):
            leaves.append(node.idx)
        else:
            nodes += [node.less, node.greater]
    centres = np.array([points[leaf].mean(0) for leaf in leaves])
    radii = np.array(
        [np.linalg.norm(points[i] - c, axis=1).max() for i, c in zip(leaves, centres, strict=True)]
    )
    points = (points - centres.mean(0)).astype("f4")

    def visit(number: int) -> tuple[np.ndarray, np.ndarray]:
        block = leaves[number]
        reach = REACH + radii[number]
        apart = np.linalg.norm(centres[number:] - centres[number], axis=1)
        near = np.concatenate(
            [leaves[number + n] for n in np.flatnonzero(apart <= reach + radii[number:])]
        )
        offsets = points.take(near, 0) - points[block].mean(0)
        close = np.einsum("ij,ij->i", offsets, offsets) <= (reach + 1e-3) ** 2
        near, offsets, size = near[close], offsets[close], len(block)  # the block comes first
        gained = np.zeros(len(near))
        own = np.zeros(size)
        for start in range(0, len(near), _CHUNK):
            part = slice(start, start + _CHUNK)
            weights = kernel(
                offsets[:size], tangents[block], offsets[part], tangents.take(near[part], 0)
            )
            weights *= owner[block, None] != owner[near[part]]
            own += weights @ lengths[near[part]]
            gained[part] = lengths[block] @ weights
        gained[:size] = own
        return near, gained

    density = np.zeros(len(points))
    with numpy_workers(threads) as workers:
        for near, gained in workers.map(visit, range(len(leaves))):
            density[near] += gained
    return density
