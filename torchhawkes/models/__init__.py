"""The Hawkes model and its parts."""

from torchhawkes.models import adjacency, baselines, counting, marks, recovery, space
from torchhawkes.models.base import Model
from torchhawkes.models.conversions.model import Conversions
from torchhawkes.models.hawkes import Hawkes

__all__ = [
    "Conversions",
    "Hawkes",
    "Model",
    "adjacency",
    "baselines",
    "counting",
    "marks",
    "recovery",
    "space",
]
