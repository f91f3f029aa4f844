"""Denoising one scan, and training one model on several."""

import math

from fileformats.generic import File
from pydra.compose import workflow

from pydra_difusion.method.model import load_model
from pydra_difusion.scan.nifti import open_image
from pydra_difusion.settings import Runtime, Settings
from pydra_difusion.tasks.denoising import (
    EstimateNoise,
    MergeShares,
    Sample,
    SampleShare,
    Train,
    TrainShared,
)
from pydra_difusion.tasks.inputs import Content, Series
from pydra_difusion.version import CODE_VERSION

_VOLUMES_A_SHARE, _MOST_SHARES = 8, 16


def _denoise(
    dwi: Series,
    bval: Content | None = None,
    bvec: Content | None = None,
    mask: Content | None = None,
    model: Content | None = None,
    settings: Settings = Settings(),
    runtime: Runtime = Runtime(),
    code_version: str = CODE_VERSION,
) -> tuple[File, File, File, File]:
    """Estimate the noise, train unless given a `model`, and sample."""
    scan = {"dwi": dwi, "bval": bval, "bvec": bvec, "mask": mask}
    estimate = EstimateNoise(**scan, b0_threshold=settings.b0_threshold, runtime=runtime)
    noise = workflow.add(estimate, name="estimate_noise")
    method = load_model(model).settings.method if model else settings.method
    if model is None:
        training = Train(
            **scan, noise=noise.noise, settings=settings.for_training(), runtime=runtime
        )
        model = workflow.add(training, name="train").model
    given = scan | {"noise": noise.noise, "model": model, "settings": settings}
    if method == "paper":
        count = min(math.ceil(open_image(dwi).shape[3] / _VOLUMES_A_SHARE), _MOST_SHARES)
        split = SampleShare(**given, shares=count, runtime=runtime).split(share=list(range(count)))
        shares = workflow.add(split.combine("share"), name="sample")
        result = workflow.add(MergeShares(**given, shares=shares.volumes), name="merge")
    else:
        result = workflow.add(Sample(**given, runtime=runtime), name="sample")
    return result.denoised, result.sidecar, noise.sigma, model


def _train_model(
    dwi: list[Series],
    bval: list[Content | None] | None = None,
    bvec: list[Content | None] | None = None,
    mask: list[Content | None] | None = None,
    settings: Settings = Settings(),
    runtime: Runtime = Runtime(),
    code_version: str = CODE_VERSION,
) -> File:
    """Train one model on scans of one protocol."""
    lists = {"dwi": dwi, "bval": bval, "bvec": bvec, "mask": mask}
    scans = {name: files or [None] * len(dwi) for name, files in lists.items()}
    estimate = EstimateNoise(b0_threshold=settings.b0_threshold, runtime=runtime)
    noise = workflow.add(
        estimate.split(tuple(scans), **scans).combine("dwi"), name="estimate_noise"
    )
    training = TrainShared(
        **scans, noise=noise.noise, settings=settings.for_training(), runtime=runtime
    )
    return workflow.add(training, name="train").model


Denoise = workflow.define(
    _denoise, outputs=["denoised", "sidecar", "sigma", "trained_model"], name="Denoise"
)
TrainModel = workflow.define(_train_model, outputs=["model"], name="TrainModel")
