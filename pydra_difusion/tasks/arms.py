"""The series of an evaluation's arms: running a classical denoiser, and aligning any result."""

from typing import Any

import attrs
import numpy as np
from fileformats.generic import File
from scipy import ndimage

from pydra_difusion.evaluation.metrics import BLUR, HARMONICS
from pydra_difusion.method.registry import require_denoiser
from pydra_difusion.scan.formats import on_grid_of, open_image, write_image
from pydra_difusion.settings import EvaluationSettings
from pydra_difusion.support.cluster import Needs
from pydra_difusion.support.files import PathLike
from pydra_difusion.tasks.alignment import AlignedScan
from pydra_difusion.tasks.inputs import Content, Series
from pydra_difusion.tasks.measures import SUBJECT, Subject, real_values
from pydra_difusion.tasks.ports import task
from pydra_difusion.tasks.probes import Probes

#: The method of an arm whose result is given as a file.
READY_MADE = "file"
_INTERPOLATION_RADIUS = 4  # voxels


@attrs.frozen
class Arm:
    """How to read an arm's results. A control is cheap, so it is applied as a raw scan is read."""

    method: str
    has_phase: bool
    #: The blur control's standard deviation, in millimetres.
    blur_width: float = 0.0

    def read(self, path: PathLike, subject: Subject) -> np.ndarray:
        """Read a result as an (x, y, z, volume) magnitude, not yet aligned."""
        from pydra_difusion.evaluation.control import blur, harmonic_fit

        data = real_values(on_grid_of(open_image(path), subject.image))
        if self.method == BLUR:
            return blur(data, self.blur_width, subject.acquisition.voxel_size, subject.threads)
        if self.method == HARMONICS:
            return harmonic_fit(data, subject.open(path).acquisition.gradients)
        # With a phase, a denoiser may have been asked for signed real values.
        return abs(data) if self.has_phase and self.method != READY_MADE else data


def prepare_arm(
    dwi: Series,
    image: Content,
    method: str,
    regions: Content,
    scan: AlignedScan,
    probes: Probes,
    blind: list[Content] | None = None,
    our_pair: list[Content] | None = None,
    **options: Any,
) -> tuple[Arm, File, File, list[File]]:
    """Give an arm's results the raw scan's alignment.

    Parameters
    ----------
    method : str
        The arm's method.
    blind : list of files, optional
        Its result of each fold.
    our_pair : list of files, optional
        Our results of the noise pair, if the arm is the blur that must leave as much noise.
    """
    subject = Subject(dwi, regions, **options)
    arm = Arm(method, open_image(scan.stored).is_complex)
    transforms = scan.transforms()
    with subject.stage(f"Preparing the arm {method}"):
        if our_pair and probes.pair:
            arm = attrs.evolve(arm, blur_width=_match_blur(subject, probes.pair.dwi, our_pair))
        data = arm.read(image, subject)
        series = aligned = write_image("series.nii", data, subject.image)
        if transforms:
            aligned = write_image("aligned.nii", scan.align(data, subject.threads), subject.image)
        if not (transforms or arm.has_phase):
            return arm, series, aligned, blind or []
        folds = []
        for index, path in enumerate(blind or ()):
            data = arm.read(path, subject)
            if transforms:
                shown = np.array(probes.folds[index].volumes)
                data = transforms.select(shown).apply(data, subject.threads)
            folds.append(write_image(f"fold-{index}.nii", data, subject.image))
    return arm, series, aligned, folds


def noise_region(subject: Subject) -> str:
    """The name of the region in which the remaining noise is measured."""
    return "white_matter" if "white_matter" in subject.regions.masks else "brain"


def _match_blur(subject: Subject, pair: list[Series], our_pair: list[Content]) -> float:
    from pydra_difusion.evaluation.control import matching_width
    from pydra_difusion.evaluation.noise_probe import share_left

    where = subject.regions.masks.get(noise_region(subject))
    if where is None:
        return 0.0
    volumes = subject.acquisition.weighted_or_all
    added, passed = (np.subtract(*map(subject.read, p))[..., volumes] for p in (pair, our_pair))
    left = share_left(passed, added, where)
    return matching_width(added, left, where, subject.acquisition.voxel_size)


def run_peer(
    dwi: Series,
    method: str,
    regions: Content | None = None,
    focus: str = "",
    evaluation: EvaluationSettings = EvaluationSettings(),
    **options: Any,
) -> File:
    """Denoise with a classical denoiser, as its own users would, with no check.

    Parameters
    ----------
    method : str
        Its name.
    focus : str
        The only region to denoise, or "scored" for the voxels in which R² is taken.
    """
    from pydra_difusion.method.denoiser import load_denoiser
    from pydra_difusion.method.denoisers.classical.base import ClassicalDenoiser

    subject = Subject(dwi, regions, **options)
    axis = subject.image.slice_axis
    denoiser = load_denoiser(require_denoiser("compare", method))
    assert isinstance(denoiser, ClassicalDenoiser)
    where = _focus_mask(subject, focus, evaluation)
    mask = None if where is None else np.moveaxis(where, axis, 2)
    table = subject.acquisition.gradients
    with subject.stage(f"Running {method}"):
        raw = subject.read()
        denoised = denoiser.denoise(np.moveaxis(raw, axis, 2), table, subject.threads, mask)
    denoised = np.moveaxis(denoised, 2, axis)
    if where is not None:
        denoised[~where] = raw[~where]
    return write_image("denoised.nii", denoised, subject.image)


def _focus_mask(subject: Subject, name: str, evaluation: EvaluationSettings) -> np.ndarray | None:
    from pydra_difusion.evaluation.model_fit import scored_voxels

    if name == "scored":
        focus = np.zeros(subject.image.shape[:3], bool)
        for where in scored_voxels(subject.regions, evaluation).values():
            focus[where] = True
        return focus
    if name == "brain" and name in subject.regions.masks:
        return ndimage.binary_dilation(subject.regions[name], iterations=_INTERPOLATION_RADIUS)
    return subject.regions.masks.get(name)


RunPeer = Needs(minutes=120)(task(run_peer, "RunPeer", SUBJECT, denoised="The denoised series."))
PrepareArm = Needs(memory_factor=5)(
    task(
        prepare_arm,
        "PrepareArm",
        SUBJECT,
        arm="How to read the arm's other results.",
        series="Its result, as a magnitude.",
        aligned="The same, aligned.",
        aligned_blind="Its result of each fold, aligned.",
    )
)
