"""The JSON record that goes with a denoised image."""

from typing import Any

import attrs
import numpy as np

from pydra_difusion.method.denoising import Outcome
from pydra_difusion.method.model import Model
from pydra_difusion.method.noise import REACH, Noise
from pydra_difusion.method.stack import Stack
from pydra_difusion.version import versions

FORMAT_VERSION = 1
_LOSS_POINTS = 100


def describe(
    outcome: Outcome, stack: Stack, noise: Noise, model: Model, digests: dict[str, str]
) -> dict[str, Any]:
    """What was done to which input, and how the result checked out."""
    measured = None
    if outcome.self_check:
        measured = {
            "median_sigma": np.median(noise.sigma[stack.tissue]),
            "neighbour_correlation": noise.autocorrelation[[REACH, REACH + 1], [REACH + 1, REACH]],
            "slice_correlation": noise.slice_correlation,
        }
    spans = np.array_split(model.losses, min(len(model.losses), _LOSS_POINTS) or 1)
    return {
        "format_version": FORMAT_VERSION,
        "input": digests | {"shape": stack.scan.data.shape},
        "settings": attrs.asdict(outcome.settings),
        "versions": versions(),
        "warnings": outcome.warnings,
        "self_check": outcome.self_check and attrs.asdict(outcome.self_check),
        "trusted": outcome.self_check and not outcome.self_check.warnings,
        "noise": measured,
        "contrast_gain": outcome.contrast_gain,
        "stopping_steps": outcome.stopping_steps,
        "loss": [round(float(span.mean()), 6) for span in spans if len(span)],
    }
