"""A prepared scan as the type of image that was asked for, and what was removed from it."""

import numpy as np

from pydra_difusion.method.prepare.prepared import PreparedScan
from pydra_difusion.scan.series import Scan
from pydra_difusion.settings import Settings


def with_output_type(scan: PreparedScan, settings: Settings) -> PreparedScan:
    """`scan`, whose real-valued result keeps its sign if `settings` ask for that."""
    if scan.phase:
        scan.phase.keeps_sign = settings.output_type == "real"
    return scan


def residual_of(
    raw: Scan, scan: PreparedScan, result: np.ndarray, settings: Settings
) -> np.ndarray:
    """`raw`, as an image of the type of the `result` of `scan`, less that. It overwrites `raw`."""
    before = raw.data
    if np.iscomplexobj(result):
        assert raw.complex_data is not None
        before = raw.complex_data
    elif settings.output_type == "real":
        turned = PreparedScan.of(raw, scan.noise, scan.motion)
        before = with_output_type(turned, settings).result(False)
    with np.errstate(invalid="ignore"):
        return np.subtract(before, result, out=before)
