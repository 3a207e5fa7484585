"""After the fit: how good it is, how far from a truth, and which of several to keep."""

from torchhawkes.analysis import metrics
from torchhawkes.analysis.rescaling import GoodnessOfFit, goodness_of_fit, residuals
from torchhawkes.analysis.selection import Selection, select

__all__ = ["GoodnessOfFit", "Selection", "goodness_of_fit", "metrics", "residuals", "select"]
