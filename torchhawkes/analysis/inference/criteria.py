"""The number of fitted parameters, and the AIC and the BIC."""

import math
from typing import NamedTuple

import torch

from torchhawkes.analysis.inference.kinds import refuse_neural
from torchhawkes.core.parameters import Role, fitted
from torchhawkes.data import Events
from torchhawkes.models import Hawkes


@torch.no_grad()
def degrees_of_freedom(model: Hawkes) -> int:
    """The number of fitted parameters.

    Weights that are exactly zero do not count, nor the shapes of pairs or components that have no
    other. If the weights have low rank, they count as the entries that fix such a matrix.
    """
    adjacency, parts = model.adjacency, fitted(model).values()
    is_network = adjacency.offers("terms")
    weights = (
        adjacency.outgoing()[None] if is_network and not model.kernel.per_pair else adjacency.values
    )
    used, matrix = weights != 0, weights.flatten(1).double()
    counts = {part: part.raw.numel() for part in parts}
    for part in (part for part in parts if part.role in (Role.WEIGHT, Role.FACTOR)):
        is_own = is_network or not adjacency.is_direct
        counts[part] = int((part.raw if is_own else used).count_nonzero())
        if not is_own:
            rank = int(torch.linalg.matrix_rank(matrix, rtol=1e-8))
            counts[part] = min(counts[part], rank * (sum(matrix.shape) - rank))
    for member, run in model.kernel.runs():
        shapes = used[..., run] if member.per_pair else used[..., run].flatten(0, 1).any(0)
        counts |= {part: int(shapes.sum()) for part in member.parts() if part in counts}
    return sum(counts.values())


class Criteria(NamedTuple):
    """Of two models for the same events, prefer the one with the lower ``aic`` or ``bic``."""

    log_likelihood: float
    parameters: int
    aic: float
    bic: float


@torch.no_grad()
def information_criteria(model: Hawkes, events: Events) -> Criteria:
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
    refuse_neural(model, "information_criteria")
    value, count = model.log_likelihood(events).item(), degrees_of_freedom(model)
    prices = (2, math.log(max(1, model.observed(events).num_scored)))
    return Criteria(value, count, *(price * count - 2 * value for price in prices))
