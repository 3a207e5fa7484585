"""Estimators. Each goes through `fit`, changes the model in place, and reports the same way."""

from torchhawkes.trainers.base import ConvergenceWarning, ExplosionWarning, FitResult, Trainer
from torchhawkes.trainers.fitting import fit
from torchhawkes.trainers.lbfgs import LBFGS
from torchhawkes.trainers.lightning import Lightning

__all__ = [
    "LBFGS",
    "ConvergenceWarning",
    "ExplosionWarning",
    "FitResult",
    "Lightning",
    "Trainer",
    "fit",
]
