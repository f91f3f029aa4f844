"""The arms of an evaluation: running a classical denoiser, and measuring any result."""

from typing import Any

import numpy as np
from fileformats.generic import File

from pydra_difusion.evaluation.metrics import BLUR, HARMONICS, RAW, attempt
from pydra_difusion.evaluation.series import finite_magnitude
from pydra_difusion.method.registry import require_denoiser
from pydra_difusion.scan.formats import on_grid_of, open_image, write_image
from pydra_difusion.scan.labels import read_labels
from pydra_difusion.settings import EvaluationSettings
from pydra_difusion.support.cluster import Needs
from pydra_difusion.support.files import Json, load_json, write_json
from pydra_difusion.tasks.inputs import Content, Series
from pydra_difusion.tasks.measures import FIGURES, MAPS, SUBJECT, Subject
from pydra_difusion.tasks.ports import task
from pydra_difusion.tasks.probes import AlignedScan, Probes

#: The method of an arm whose result is given as a file.
READY_MADE = "file"
_FWHM = np.sqrt(8 * np.log(2))  # of a Gaussian, over its standard deviation


def run_peer(dwi: Series, method: str, focus: Content | None, **options: Any) -> File:
    """Denoise with a classical denoiser, as its own users would, with no check.

    Parameters
    ----------
    method : str
        Its name.
    """
    from pydra_difusion.method.denoiser import load_denoiser
    from pydra_difusion.method.denoisers.classical.base import ClassicalDenoiser

    subject = Subject(dwi, **options)
    axis = subject.image.slice_axis
    denoiser = load_denoiser(require_denoiser("compare", method))
    assert isinstance(denoiser, ClassicalDenoiser)
    where = open_image(focus).read()[..., 0] > 0 if focus else None
    mask = None if where is None else np.moveaxis(where, axis, 2)
    table = subject.acquisition.gradients
    with subject.stage(f"Running {method}"):
        raw = subject.read()
        denoised = denoiser.denoise(np.moveaxis(raw, axis, 2), table, subject.threads, mask)
    denoised = np.moveaxis(denoised, 2, axis)
    if where is not None:
        denoised[~where] = raw[~where]
    return write_image("denoised.nii", denoised, subject.image)


def measure_arm(
    dwi: Series,
    image: Content,
    method: str,
    regions: Content,
    scan: AlignedScan,
    probes: Probes,
    blind: list[Content] | None,
    planted: Content | None,
    pair: list[Content] | None,
    again: Content | None,
    our_pair: list[Content] | None,
    sidecar: Content,
    sigma: Content,
    reference: Content | None,
    labels: Content | None,
    label_names: Content | None,
    evaluation: EvaluationSettings,
    **options: Any,
) -> tuple[File, File, File, list[File]]:
    """Give an arm's results the raw scan's alignment, and take every measure but tracking.

    Parameters
    ----------
    method : str
        The arm's method. A control is cheap, so it is given raw scans, and is applied here.
    blind : list of files, optional
        Its result of each fold.
    planted : file, optional
        Its result of the scan with lesions.
    pair : list of files, optional
        Its results of the noise pair.
    again : file, optional
        Its result of the repeat.
    our_pair : list of files, optional
        Our results of the noise pair, if the arm is the blur that must leave as much noise.
    """
    from pydra_difusion.evaluation.control import blur, harmonic_fit, width_to_match
    from pydra_difusion.evaluation.floor import Floor
    from pydra_difusion.evaluation.planting import load_lesions
    from pydra_difusion.evaluation.scoring import Responses, Retest

    subject = Subject(dwi, regions, **options)
    acquisition = subject.acquisition
    threads = subject.threads
    alignment = scan.transforms()
    has_phase = open_image(scan.stored).is_complex
    floor = Floor.of(open_image(sigma).read()[..., 0], load_json(sidecar), subject.image.shape[3])
    labelled = read_labels(labels, subject.image, label_names) if labels else None
    figures: Json = {}
    blur_width = 0.0

    def read(path: Content) -> np.ndarray:
        """Read one of the arm's results, as a magnitude that is not yet aligned."""
        data = finite_magnitude(on_grid_of(open_image(path), subject.image).read())
        if method == BLUR:
            return blur(data, blur_width, acquisition.voxel_size, threads)
        if method == HARMONICS:
            return harmonic_fit(data, subject.open(path).acquisition.gradients)
        # With a phase, a denoiser may have been asked for signed real values.
        return abs(data) if has_phase and method != READY_MADE else data

    with subject.stage(f"Measuring the arm {method}"):
        if our_pair and probes.pair:
            added, passed = (
                np.subtract(*map(subject.read, p)) for p in (probes.pair.dwi, our_pair)
            )
            blur_width = width_to_match(added, passed, acquisition, subject.regions)
            figures["blur_fwhm_mm"] = _FWHM * blur_width
            del added, passed
        data = read(image)
        series = aligned = write_image("series.nii", data, subject.image)
        if alignment.moves:
            data = alignment.apply(data, threads)
            aligned = write_image("aligned.nii", data, subject.image)
        arm = subject.arm(data, evaluation)
        unseen = (
            alignment.select(np.array(fold.volumes)).apply(read(path), threads)
            for fold, path in zip(probes.folds, blind or (), strict=False)
        )
        figures |= {
            "snr": attempt(arm.snr),
            "model_fit": attempt(arm.model_fit, unseen, method in (RAW, BLUR)),
            "tensor": attempt(arm.tensor),
            "reference": attempt(
                arm.errors, alignment.apply(subject.read(reference), threads) if reference else None
            ),
            "regional": attempt(arm.regional, labelled),
        }
        if repeat := probes.repeat:
            second = subject.open(repeat.aligned)
            registration = repeat.transforms()
            retest = Retest(
                arm,
                floor,
                repeat=second.read(),
                acquisition=second.acquisition,
                covered=registration.covered(),
                unregistered=subject.read(repeat.stored) if registration.moves else None,
                again=registration.apply(read(again), threads) if again else None,
            )
            figures["repeat"] = attempt(retest.figures, labelled)
            del retest
        figures |= Responses(
            arm,
            floor,
            passed=alignment.apply(read(pair[0]) - read(pair[1]), threads) if pair else None,
            planted=alignment.apply(read(planted), threads) if planted else None,
            added=subject.read(probes.pair.difference) if probes.pair else None,
            lesions=load_lesions(probes.lesions.record) if probes.lesions else None,
        ).figures()
        maps = subject.write_maps(lambda: arm.maps)
    return series, aligned, write_json("arm.json", figures), maps


RunPeer = Needs(minutes=120)(task(run_peer, "RunPeer", SUBJECT, denoised="The denoised series."))
MeasureArm = Needs(memory_factor=6, minutes=40)(
    task(
        measure_arm,
        "MeasureArm",
        SUBJECT,
        series="The arm's result, as a magnitude.",
        aligned="The same, aligned.",
        **FIGURES,
        **MAPS,
    )
)
