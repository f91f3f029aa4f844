"""The options of ``difusion bids``."""

from pathlib import Path
from typing import Annotated, Literal

import attrs
from cyclopts import Parameter

from pydra_difusion.cli.numbers import WHOLE
from pydra_difusion.cli.options import Compare

Labels = Annotated[list[str] | None, Parameter(consume_multiple=1, metavar="LABEL")]


@Parameter(name="*")
@attrs.frozen(kw_only=True)
class StudyOptions:
    participant_label: Annotated[Labels, Parameter(alias="--participant_label")] = None
    """Only these participants."""
    session_id: Annotated[Labels, Parameter(alias=("--session_id", "--session-label"))] = None
    """Only these sessions."""
    bids_filter_file: Annotated[Path | None, Parameter(alias="--bids_filter_file")] = None
    """Only the runs that the "dwi" query of this PyBIDS filter file selects."""
    ignore: Annotated[list[Literal["phase", "noRF"]] | None, Parameter(consume_multiple=1)] = None
    """Denoise the magnitude alone (phase), or estimate the noise though a run has it (noRF)."""
    skip_bids_validation: Annotated[bool, Parameter(alias="--skip_bids_validation")] = False
    """Do not check the names of the DWI files."""
    mem: Annotated[str | None, Parameter(alias=("--mem-mb", "--mem_mb"), metavar="SIZE")] = None
    """Memory for all jobs together: megabytes, or a size like 16G."""
    train_on: Labels = None
    """Train one model a protocol on these participants, and use it for all."""
    join: bool = False
    """Denoise as one the runs of a session that share a grid, a distortion and any MultipartID."""
    raw_style: bool = False
    """Write a raw-style dataset, for QSIPrep's --denoise-method none."""
    evaluate: bool = False
    """Run the full evaluation of each run."""
    error: bool = False
    """Also write the expected RMS error of each value."""
    draws: Annotated[int, WHOLE, Parameter(metavar="N")] = 0
    """Also write so many plausible versions of each result."""
    dry_run: bool = False
    """List what would be done."""
    compare: Compare = None
