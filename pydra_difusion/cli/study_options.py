"""The options of ``difusion bids``."""

from typing import Annotated

import attrs
from cyclopts import Parameter

from pydra_difusion.cli.options import Compare

Labels = Annotated[list[str] | None, Parameter(consume_multiple=1, metavar="LABEL")]


@Parameter(name="*")
@attrs.frozen(kw_only=True)
class StudyOptions:
    participant_label: Annotated[Labels, Parameter(alias="--participant_label")] = None
    """Only these participants."""
    session_id: Annotated[Labels, Parameter(alias=("--session_id", "--session-label"))] = None
    """Only these sessions."""
    train_on: Labels = None
    """Train one model a protocol on these participants, and use it for all."""
    raw_style: bool = False
    """Write a raw-style dataset, for QSIPrep's --denoise-method none."""
    evaluate: bool = False
    """Run the full evaluation of each run."""
    dry_run: bool = False
    """List what would be done."""
    compare: Compare = None
