"""The order of the work. The function follows it in memory, and the workflow with tasks."""

from typing import Protocol, TypeVar

Noise = TypeVar("Noise")
Model = TypeVar("Model")
Result = TypeVar("Result", covariant=True)


class Stages(Protocol[Noise, Model, Result]):
    """The three stages of denoising one scan."""

    def estimate_noise(self) -> Noise:
        """Measure the scan's noise."""

    def train(self, noise: Noise) -> Model:
        """Train a model on the scan."""

    def sample(self, noise: Noise, model: Model) -> Result:
        """Denoise the scan, and check the result."""


def run_stages(stages: Stages[Noise, Model, Result], model: Model | None = None) -> Result:
    """Estimate the noise, train unless given a `model`, and sample."""
    noise = stages.estimate_noise()
    return stages.sample(noise, stages.train(noise) if model is None else model)
