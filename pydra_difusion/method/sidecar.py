"""The JSON record that goes with a denoised image."""

import attrs
import numpy as np

from pydra_difusion.files import Json
from pydra_difusion.method.model import Model
from pydra_difusion.method.noise.model import REACH
from pydra_difusion.method.pipeline import Outcome
from pydra_difusion.method.prepare.prepared import PreparedScan
from pydra_difusion.version import versions

FORMAT_VERSION = 1
_LOSS_POINTS = 100


def describe(outcome: Outcome, scan: PreparedScan, model: Model, digests: dict[str, str]) -> Json:
    """What was done to which input, and how the result checked out."""
    stack, noise, measured = scan.stack, scan.noise, None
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
        "contrast_gain": outcome.applied.contrast_gain,
        "stopping_steps": outcome.applied.stopping_steps,
        "loss": [round(float(span.mean()), 6) for span in spans if len(span)],
    }
