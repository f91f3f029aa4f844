"""Pydra tasks: files in, one call, files out."""

from pydra_difusion.tasks.denoising import EstimateNoise, Sample, Train, TrainShared
from pydra_difusion.tasks.errors import EstimateError
from pydra_difusion.tasks.measures import (
    CompareReference,
    FindRegions,
    MapTensor,
    MeasureModelFit,
    MeasureSnr,
    TrackBundle,
)

__all__ = [
    "CompareReference",
    "EstimateError",
    "EstimateNoise",
    "FindRegions",
    "MapTensor",
    "MeasureModelFit",
    "MeasureSnr",
    "Sample",
    "TrackBundle",
    "Train",
    "TrainShared",
]
