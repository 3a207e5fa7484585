"""Starting values from the data's own scales."""

from torchhawkes.models.starts.binned import initialize as initialize_on_bins
from torchhawkes.models.starts.values import initialize, tally

__all__ = ["initialize", "initialize_on_bins", "tally"]
