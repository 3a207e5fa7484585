"""Whether a model fits: residuals, tests, the verdict, and errors against a truth."""

from torchhawkes.analysis.diagnostics import metrics

__all__ = ["metrics"]
