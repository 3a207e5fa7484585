"""Estimators. Each goes through `fit`, changes the model in place, and reports the same way."""

from torchhawkes.trainers.base import ConvergenceWarning, ExplosionWarning, FitResult, Trainer
from torchhawkes.trainers.fitting import fit
from torchhawkes.trainers.lbfgs import LBFGS
from torchhawkes.trainers.lightning import Lightning
from torchhawkes.trainers.mm import MM
from torchhawkes.trainers.online import DMD, OGD, RKHS, Stream
from torchhawkes.trainers.proximal import Proximal
from torchhawkes.trainers.quadratic import QP
from torchhawkes.trainers.variational import Variational
from torchhawkes.trainers.wiener_hopf import WienerHopf

__all__ = [
    "DMD",
    "LBFGS",
    "MM",
    "OGD",
    "QP",
    "RKHS",
    "ConvergenceWarning",
    "ExplosionWarning",
    "FitResult",
    "Lightning",
    "Proximal",
    "Stream",
    "Trainer",
    "Variational",
    "WienerHopf",
    "fit",
]
