"""The number of fitted parameters, and the AIC and the BIC."""

import math
from typing import NamedTuple

import torch

from torchhawkes.data.observations import Observations, recorded
from torchhawkes.models.base import Model, checked_model


class Criteria(NamedTuple):
    """Of two models for the same events, prefer the one with the lower ``aic`` or ``bic``."""

    log_likelihood: float
    parameters: int
    aic: float
    bic: float


@torch.no_grad()
def information_criteria(model: Model, events: Observations) -> Criteria:
    """Compute the AIC and the BIC, by which to compare models of the same events.

    With the log-likelihood L, P fitted parameters and N scored events, the AIC is 2 P − 2 L and the
    BIC is P log N − 2 L. Lower is better. Weights that are exactly zero are not counted.

    Args:
        model: A fitted model.
        events: The events that the model was fitted to.

    Returns:
        A named tuple of ``log_likelihood``, ``parameters``, ``aic`` and ``bic``.

    Example:
        >>> events = th.Hawkes(1, baseline=1.0, adjacency=0.5).simulate(1000)
        >>> th.information_criteria(th.fit(th.Hawkes(1), events).model, events).parameters
        3
    """
    if not checked_model(model).estimate.can_refit:
        raise ValueError(f"A {type(model).__name__}'s weights cannot be counted. Hold events out.")
    model, events = model.estimate, recorded(events)
    value, count = model.log_likelihood(events).item(), model.degrees_of_freedom()
    prices = (2, math.log(max(1, model.observed(events).num_scored)))
    return Criteria(value, count, *(price * count - 2 * value for price in prices))
