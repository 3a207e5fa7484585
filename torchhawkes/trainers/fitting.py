"""The one entry point for fitting."""

import torch

from torchhawkes.data import Events
from torchhawkes.models import Hawkes
from torchhawkes.trainers.base import FitResult, Trainer
from torchhawkes.trainers.lbfgs import LBFGS


def fit(model: Hawkes, events: Events, trainer: Trainer | None = None) -> FitResult:
    """Fit ``model`` to ``events`` in place.

    Args:
        trainer: By default maximum likelihood by `LBFGS`, which is exact and the most precise.

    Example:
        >>> truth = Hawkes(1, baseline=1.0, adjacency=0.5)
        >>> result = fit(Hawkes(1), truth.simulate(20_000, seed=0))
        >>> result.converged, round(result.model.branching_matrix().item(), 1)
        (True, 0.5)
    """
    if not isinstance(model, Hawkes):
        raise ValueError(f"model is a {type(model).__name__}. Call fit(th.Hawkes(...), events).")
    if not isinstance(trainer, Trainer | None):
        raise ValueError(f"trainer={trainer!r} is no trainer. Pass th.trainers.LBFGS(), say.")
    with torch.enable_grad():
        result = (trainer or LBFGS()).run(model, events)
    result.warn()
    return result
