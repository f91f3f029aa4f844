"""The options of ``difusion evaluate``."""

from pathlib import Path
from typing import Annotated

import attrs
from cyclopts import Parameter

from pydra_difusion.cli.options import Compare
from pydra_difusion.settings import BVEC_AXES
from pydra_difusion.support.defaults import REGION_NAMES

NamedFiles = Annotated[list[str] | None, Parameter(consume_multiple=1, metavar="NAME=FILE")]


@Parameter(name="*")
@attrs.frozen(kw_only=True)
class EvaluateOptions:
    denoised: NamedFiles = None
    """Another tool's result, to score too."""
    reference: Path | None = None
    """A clean image, to take PSNR against."""
    repeat: Path | None = None
    """A second acquisition of the same head, for the error removed and test-retest figures."""
    labels: Path | None = None
    """An image of numbered regions, in each of which to give FA, MD, AD, RD and kurtosis."""
    label_names: Path | None = None
    """A table of their numbers and names: a BIDS dseg.tsv, a FreeSurfer table or a CSV file."""
    region: Annotated[
        NamedFiles, Parameter(help=f"A mask, or a voxel as i,j,k, for: {', '.join(REGION_NAMES)}.")
    ] = None
    noise: Path | None = None
    """A second place for the noise map."""
    compare: Compare = None
    bvec_axes: Annotated[str | None, Parameter(choices=BVEC_AXES)] = None
    """Read the bvec file by FSL's rule (default), or along the image's axes as DIPY does."""
