"""Pydra workflows: wiring only."""

from pydra_difusion.workflows.denoise import Denoise, TrainModel
from pydra_difusion.workflows.evaluate import Evaluate

__all__ = ["Denoise", "Evaluate", "TrainModel"]
