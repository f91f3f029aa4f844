"""What the viewer in a report is given: the place to open on, and as much of the scan as fits."""

from pydra_difusion.report.viewer.contents import Contents

__all__ = ["Contents"]
