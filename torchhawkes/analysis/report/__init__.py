"""The report: one page about a fit, and the rows of its estimates."""

from torchhawkes.analysis.report import plots

__all__ = ["plots"]
