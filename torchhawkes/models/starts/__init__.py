"""Starting values from the data's own scales."""

from torchhawkes.models.starts.values import initialize

__all__ = ["initialize"]
