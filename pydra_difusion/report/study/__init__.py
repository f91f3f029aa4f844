"""A study at a glance: which of its runs need a look, and why."""

from pydra_difusion.report.study.judging import judge
from pydra_difusion.report.study.rows import Row
from pydra_difusion.report.study.summary import study_page, study_table

__all__ = ["Row", "judge", "study_page", "study_table"]
