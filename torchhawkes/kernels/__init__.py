"""Triggering kernels: the shapes of an event's effect over time."""

from torchhawkes.kernels.base import Kernel
from torchhawkes.kernels.exponential import Exponential
from torchhawkes.kernels.gaussian import Gaussian

__all__ = ["Exponential", "Gaussian", "Kernel"]
