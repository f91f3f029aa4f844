"""A study at a glance: which of its runs need a look, and why."""

from pydra_difusion.report.study.flags import WHOLE_STUDY, with_flag, without_flags
from pydra_difusion.report.study.judging import judge
from pydra_difusion.report.study.rows import Row, Severity
from pydra_difusion.report.study.summary import study_page, study_table

__all__ = [
    "WHOLE_STUDY",
    "Row",
    "Severity",
    "judge",
    "study_page",
    "study_table",
    "with_flag",
    "without_flags",
]
