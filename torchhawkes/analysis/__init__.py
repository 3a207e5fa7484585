"""After the fit: how good it is, what it says, and which of several models to keep."""

from torchhawkes.analysis.inference.uncertainty import UncertaintyWarning

__all__ = ["UncertaintyWarning"]
