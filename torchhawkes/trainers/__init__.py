"""Estimators. Each goes through `fit`, changes the model in place, and reports the same way."""

from torchhawkes.core.checks import WorkerLost
from torchhawkes.models.imputation.sampler import impute
from torchhawkes.trainers.admm import ADMM
from torchhawkes.trainers.auto import Auto
from torchhawkes.trainers.base import Trainer
from torchhawkes.trainers.capabilities import Feature
from torchhawkes.trainers.checkpoint import Checkpoint
from torchhawkes.trainers.conversions.trainers import ConversionMM, DelayedFeedback, Logistic
from torchhawkes.trainers.cumulants import Cumulants
from torchhawkes.trainers.fitting import fit
from torchhawkes.trainers.lbfgs import LBFGS
from torchhawkes.trainers.lightning import Lightning
from torchhawkes.trainers.many import fit_many
from torchhawkes.trainers.maximum_likelihood import MaximumLikelihood
from torchhawkes.trainers.mcem import MCEM
from torchhawkes.trainers.mm.trainer import MM
from torchhawkes.trainers.newton import Newton
from torchhawkes.trainers.online import DMD, OGD, RKHS, Stream
from torchhawkes.trainers.proximal import Proximal
from torchhawkes.trainers.quadratic import QP
from torchhawkes.trainers.results import (
    ConvergenceWarning,
    Excitation,
    ExplosionWarning,
    FitResult,
    Status,
)
from torchhawkes.trainers.running import Run, Stop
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
    "Auto",
    "Checkpoint",
    "ConvergenceWarning",
    "ConversionMM",
    "Cumulants",
    "DelayedFeedback",
    "Excitation",
    "ExplosionWarning",
    "Feature",
    "FitResult",
    "Lightning",
    "Logistic",
    "MaximumLikelihood",
    "Newton",
    "Proximal",
    "Run",
    "Status",
    "Stop",
    "Stream",
    "Trainer",
    "Variational",
    "WienerHopf",
    "WorkerLost",
    "fit",
    "fit_many",
    "impute",
]
