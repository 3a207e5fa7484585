"""The Hawkes model and its parts."""

from torchhawkes.models import adjacency, baselines
from torchhawkes.models.hawkes import Hawkes, load

__all__ = ["Hawkes", "adjacency", "baselines", "load"]
