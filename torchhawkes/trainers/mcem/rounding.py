"""Events whose times are known only up to a tick or a bin, for what needs exact times."""

from typing import Any

import numpy as np

from torchhawkes.data import Counts, Events
from torchhawkes.losses.penalties import Penalty
from torchhawkes.models import Hawkes
from torchhawkes.trainers.capabilities import Feature, features
from torchhawkes.trainers.mcem.imputation import impute
from torchhawkes.trainers.mcem.trainer import MCEM


def is_rounded(model: Any, data: Any) -> bool:
    """Whether ``data`` are coarse events, whose order within a tick the model does not need.

    A cascade begins with its root, and each state follows from the one before.
    """
    if not (isinstance(model, Hawkes) and isinstance(data, Events)):
        return False
    return not (model.baseline.has_roots or model.adjacency.varies_by == "state") and data.is_coarse


def can_be_imputed(model: Hawkes, penalty: Penalty | None = None) -> bool:
    """Whether `MCEM` suits the model. Networks and free shapes need their own trainers."""
    found = features(model, penalty or Penalty())
    return not (MCEM.objection(found) or Feature.NETWORK in found or Feature.HATS in found)


def intervals(data: Events | Counts) -> Counts:
    """Coarse events as the intervals in which they lie."""
    return data if isinstance(data, Counts) else Counts.from_rounded(data, data.resolution or 0)


def dithered(data: Events | Counts, seed: int = 0) -> Events:
    """Each event at a uniform time within its interval."""
    own = intervals(data)
    found = own.placed(own.at_shares(np.random.default_rng(seed).random(len(own))))
    return found.to(data.device) if isinstance(data, Events) else found


def completed(model: Any, data: Any, seed: int = 0) -> Any:
    """Coarse events with times from their posterior, or else uniform ones. Other data as they are.

    Under the true model such times have the law of exact ones, so tests of fit keep their level.
    """
    if not is_rounded(model, data):
        return data
    model.check(data)
    return (
        impute(model, intervals(data), seed=seed) if can_be_imputed(model) else dithered(data, seed)
    )
