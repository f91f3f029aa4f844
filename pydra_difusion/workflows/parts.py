"""Wiring for the measures and the reports, which take real values only."""

from typing import NamedTuple

from fileformats.generic import File
from pydra.compose import workflow

from pydra_difusion.scan.formats import open_image
from pydra_difusion.scan.source import ScanFiles
from pydra_difusion.tasks.parts import JoinParts, TakeMagnitude


class RealViews(NamedTuple):
    """A raw scan as real values, and as complex ones if it has a phase; and its result, as real."""

    raw: File
    joined: File | None
    denoised: File


def add_real_views(files: ScanFiles, denoised: File, b0_threshold: float) -> RealViews:
    """Add what a complex scan needs for that to the workflow that is being built."""
    if not (open_image(files.dwi).is_complex or files.phase or files.imaginary):
        return RealViews(files.dwi, None, denoised)
    given = {port: getattr(files, port) for port in ("dwi", "bval", "bvec", "phase", "imaginary")}
    parts = workflow.add(JoinParts(**given, b0_threshold=b0_threshold))
    result = workflow.add(TakeMagnitude(image=denoised))  # of whichever output type
    return RealViews(parts.magnitude, parts.joined, result.magnitude)
