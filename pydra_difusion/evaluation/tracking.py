"""Probabilistic CSD tracking of one bundle, from a seed region to a target."""

import numpy as np
from dipy.reconst.shm import CsaOdfModel
from dipy.tracking.stopping_criterion import ThresholdStoppingCriterion
from dipy.tracking.tracker import probabilistic_tracking
from dipy.tracking.utils import seeds_from_mask
from nibabel.affines import apply_affine
from scipy import ndimage
from scipy.spatial import KDTree

from pydra_difusion.evaluation.acquisition import Acquisition, positive, unmask
from pydra_difusion.evaluation.deconvolution import Deconvolution
from pydra_difusion.evaluation.regions import Regions
from pydra_difusion.settings import EvaluationSettings
from pydra_difusion.support.errors import UnavailableError

STEP_MM = 0.5
MAX_ANGLE = 30  # degrees
MIN_GFA = 0.25
TARGET_MM = 1.8  # how near a streamline must come to a voxel of the target
_MIN_DIRECTIONS = 12


def track_bundle(
    data: np.ndarray, acquisition: Acquisition, regions: Regions, settings: EvaluationSettings
) -> tuple[list[np.ndarray], int]:
    """The streamlines that reach the target, in scanner millimetres, and the count of seeds."""
    if len(acquisition.main_shell) < _MIN_DIRECTIONS:
        raise UnavailableError(
            f"CSD tracking needs twelve directions, and the scan has {len(acquisition.main_shell)}."
        )
    seed = regions["seed"]
    target = regions["target"]
    brain = regions["brain"]
    volumes = acquisition.with_b0(acquisition.main_shell)

    csa = CsaOdfModel(acquisition.gtab(volumes, world=False), acquisition.order(volumes, 6))
    gfa = unmask(np.nan_to_num(csa.fit(positive(data[brain][:, volumes])).gfa), brain, float)
    labels, _ = ndimage.label(ndimage.binary_dilation(gfa > MIN_GFA, np.ones((3, 3, 3))) | seed)
    reachable = np.isin(labels, labels[seed]) & brain

    # Non-negativity lets CSD go one order beyond its directions; order 2 would hold no crossing.
    order = max(4, acquisition.order(volumes))
    csd = Deconvolution(acquisition, data[regions["response"]], volumes, order, world=False)
    try:
        harmonics = unmask(csd.fit(data[reachable], acquisition.threads), reachable, float)
    except np.linalg.LinAlgError:
        raise UnavailableError("The series has too little directional contrast for CSD.") from None

    # DIPY tracks along the image's axes, so it is given those, and the result is turned afterwards.
    voxel_to_mm = np.diag([*acquisition.voxel_size, 1])
    seeds = seeds_from_mask(seed, voxel_to_mm, density=settings.seed_density)
    seeds = np.random.default_rng(settings.seed).permutation(seeds)[: settings.max_seeds]
    tracked = probabilistic_tracking(
        seeds,
        ThresholdStoppingCriterion(gfa, MIN_GFA),
        voxel_to_mm,
        sh=harmonics,
        step_size=STEP_MM,
        max_angle=MAX_ANGLE,
        nbr_threads=acquisition.threads,
        random_seed=settings.seed + 1,  # to DIPY, 0 means unseeded
    )
    to_world = acquisition.affine @ np.linalg.inv(voxel_to_mm)
    targets = KDTree(apply_affine(acquisition.affine, np.argwhere(target)))
    # With large voxels, a streamline through a corner would otherwise miss.
    reach = max(TARGET_MM, np.linalg.norm(acquisition.voxel_size) / 2)
    lines = [apply_affine(to_world, line) for line in tracked]
    points = np.concatenate([np.empty((0, 3)), *lines])
    distances, _ = targets.query(points, distance_upper_bound=reach, workers=acquisition.threads)
    owners = np.repeat(np.arange(len(lines)), list(map(len, lines)))
    bundle = [lines[index] for index in np.unique(owners[distances <= reach])]
    return bundle, len(seeds)
