"""What the viewer in a report is given: the place to open on, and as much of the scan as fits."""

from pydra_difusion.report.viewer.contents import Contents, contents_of

__all__ = ["Contents", "contents_of"]
