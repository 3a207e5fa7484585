"""Losses: ``loss(model, events)`` is a scalar tensor."""

from torchhawkes.losses import penalties  # noqa: F401
from torchhawkes.losses.exact import LSE, NLL, BinnedNLL, Loss
from torchhawkes.losses.stratified import StratifiedLSE, StratifiedNLL

__all__ = ["LSE", "NLL", "BinnedNLL", "Loss", "StratifiedLSE", "StratifiedNLL"]
