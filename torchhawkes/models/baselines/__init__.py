"""Baselines: the rate of events that nothing triggered. Each is a step function of time."""

from torchhawkes.models.baselines.base import FLOOR, Baseline
from torchhawkes.models.baselines.composed import Product, Sum
from torchhawkes.models.baselines.constant import Constant
from torchhawkes.models.baselines.covariates import Covariates
from torchhawkes.models.baselines.hidden.by_sequence import BySequence
from torchhawkes.models.baselines.hidden.latent import Latent
from torchhawkes.models.baselines.periodic import Periodic
from torchhawkes.models.baselines.piecewise import Piecewise
from torchhawkes.models.baselines.smooth import Smooth
from torchhawkes.models.baselines.zero import Zero

__all__ = [
    "FLOOR",
    "Baseline",
    "BySequence",
    "Constant",
    "Covariates",
    "Latent",
    "Periodic",
    "Piecewise",
    "Product",
    "Smooth",
    "Sum",
    "Zero",
]
