"""Triggering kernels: the shapes of an event's effect over time."""

from torchhawkes.kernels.base import Kernel
from torchhawkes.kernels.by_pair import ByPair
from torchhawkes.kernels.custom import Custom, Tabulated
from torchhawkes.kernels.delayed_exponential import DelayedExponential
from torchhawkes.kernels.distribution import Distribution
from torchhawkes.kernels.exponential import Exponential
from torchhawkes.kernels.gamma import Gamma
from torchhawkes.kernels.gaussian import Gaussian
from torchhawkes.kernels.histogram import Histogram
from torchhawkes.kernels.parametric import Parameter, Parametric
from torchhawkes.kernels.power_law import PowerLaw
from torchhawkes.kernels.rayleigh import Rayleigh
from torchhawkes.kernels.rkhs import RKHS
from torchhawkes.kernels.serial_interval import SerialInterval
from torchhawkes.kernels.sums import Sum
from torchhawkes.kernels.tapered import TaperedPowerLaw
from torchhawkes.kernels.triangular import Triangular

__all__ = [
    "RKHS",
    "ByPair",
    "Custom",
    "DelayedExponential",
    "Distribution",
    "Exponential",
    "Gamma",
    "Gaussian",
    "Histogram",
    "Kernel",
    "Parameter",
    "Parametric",
    "PowerLaw",
    "Rayleigh",
    "SerialInterval",
    "Sum",
    "Tabulated",
    "TaperedPowerLaw",
    "Triangular",
]
