"""After the fit: how good it is, what it says, and which of several to keep."""

from torchhawkes.analysis import metrics
from torchhawkes.analysis.ancestry import background_probabilities, parents
from torchhawkes.analysis.networks import edge_list, group_table, write_table
from torchhawkes.analysis.rescaling import GoodnessOfFit, goodness_of_fit, residuals
from torchhawkes.analysis.selection import Selection, select

__all__ = [
    "GoodnessOfFit",
    "Selection",
    "background_probabilities",
    "edge_list",
    "goodness_of_fit",
    "group_table",
    "metrics",
    "parents",
    "residuals",
    "select",
    "write_table",
]
