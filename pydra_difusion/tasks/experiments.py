"""The one step of the paper's experiments that is neither denoising nor a measure."""

import attrs
from fileformats.generic import File

from pydra_difusion.method.model import load_model
from pydra_difusion.support.version import CODE_VERSION
from pydra_difusion.tasks.inputs import Content
from pydra_difusion.tasks.ports import task


def sample_with_gaussian(model: Content, code_version: str = CODE_VERSION) -> File:
    """A copy of a model whose reverse steps add Gaussian noise, whatever it was trained with."""
    trained = load_model(model)
    settings = attrs.evolve(trained.settings, xi="gaussian")
    return attrs.evolve(trained, settings=settings).save("gaussian.safetensors")


SampleWithGaussian = task(sample_with_gaussian, "SampleWithGaussian", changed="The copy.")
