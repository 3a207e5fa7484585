"""Estimators. Each goes through `fit`, changes the model in place, and reports the same way."""

from torchhawkes.trainers.admm import ADMM
from torchhawkes.trainers.base import (
    ConvergenceWarning,
    ExplosionWarning,
    FitResult,
    Trainer,
    WorkerLost,
)
from torchhawkes.trainers.checkpoint import Checkpoint
from torchhawkes.trainers.conversions import ConversionMM, DelayedFeedback, Logistic
from torchhawkes.trainers.fitting import fit
from torchhawkes.trainers.imputation import impute
from torchhawkes.trainers.lbfgs import LBFGS
from torchhawkes.trainers.lightning import Lightning
from torchhawkes.trainers.mcem import MCEM
from torchhawkes.trainers.mm import MM
from torchhawkes.trainers.online import DMD, OGD, RKHS, Stream
from torchhawkes.trainers.proximal import Proximal
from torchhawkes.trainers.quadratic import QP
from torchhawkes.trainers.variational import Variational
from torchhawkes.trainers.wiener_hopf import WienerHopf

__all__ = [
    "ADMM",
    "DMD",
    "LBFGS",
    "MCEM",
    "MM",
    "OGD",
    "QP",
    "RKHS",
    "Checkpoint",
    "ConvergenceWarning",
    "ConversionMM",
    "DelayedFeedback",
    "ExplosionWarning",
    "FitResult",
    "Lightning",
    "Logistic",
    "Proximal",
    "Stream",
    "Trainer",
    "Variational",
    "WienerHopf",
    "WorkerLost",
    "fit",
    "impute",
]
