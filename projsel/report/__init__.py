"""A selection as one self-contained HTML page."""

from projsel.report.page import write_report

__all__ = ["write_report"]
