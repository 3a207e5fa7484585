"""Spatial responses: where an event's children fall."""

from torchhawkes.models.space.backgrounds import Smoothed
from torchhawkes.models.space.base import Space
from torchhawkes.models.space.covariates import Covariates
from torchhawkes.models.space.gaussian import Gaussian
from torchhawkes.models.space.power_law import PowerLaw
from torchhawkes.models.space.rkhs import RKHS

__all__ = ["RKHS", "Covariates", "Gaussian", "PowerLaw", "Smoothed", "Space"]
