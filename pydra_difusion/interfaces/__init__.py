"""Nipype nodes. Importing them does not import torch."""

from pydra_difusion.interfaces.nodes import (
    DiFusion,
    DiFusionEvaluate,
    DiFusionSample,
    DiFusionTrain,
)
from pydra_difusion.interfaces.qsiprep import use_in_qsiprep
from pydra_difusion.interfaces.workflow import init_difusion_wf

__all__ = [
    "DiFusion",
    "DiFusionEvaluate",
    "DiFusionSample",
    "DiFusionTrain",
    "init_difusion_wf",
    "use_in_qsiprep",
]
