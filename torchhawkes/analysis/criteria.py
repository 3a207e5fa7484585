"""The number of fitted parameters, and the AIC and the BIC."""

import math
from typing import NamedTuple

import torch

from torchhawkes.data import Events
from torchhawkes.kernels import Parametric, Sum
from torchhawkes.models import Hawkes
from torchhawkes.models.adjacency import Dense
from torchhawkes.models.adjacency.structured import Structured
from torchhawkes.parameters import learned, quantities, searched


@torch.no_grad()
def degrees_of_freedom(model: Hawkes) -> int:
    """The number of fitted parameters.

    Weights that are exactly zero do not count, nor the shapes of pairs or components that have no
    other. If the weights have low rank, they count as the entries that fix such a matrix.
    """
    adjacency = model.adjacency
    weights = (
        adjacency.values
        if isinstance(adjacency, Dense) or model.kernel.per_pair
        else adjacency.outgoing()[None]
    )
    used, matrix = weights != 0, weights.flatten(1).double()
    count, counted = 0, set()
    if isinstance(adjacency, Structured):
        own_raws = [part.raw for part in learned(adjacency).values()]
        count, counted = sum(int(raw.count_nonzero()) for raw in own_raws), set(map(id, own_raws))
    if own_weights := quantities(model).get("adjacency.values"):
        rank = int(torch.linalg.matrix_rank(matrix, rtol=1e-8))
        count = min(int(used.sum()), rank * (sum(matrix.shape) - rank))
        counted = {id(own_weights.raw)}
    fitted = {
        id(part.raw): part.raw for part in (*learned(model).values(), *searched(model).values())
    }
    runs = model.kernel.runs() if isinstance(model.kernel, Sum) else [(model.kernel, slice(None))]
    for member, run in runs:
        if isinstance(member, Parametric):
            shapes = used[..., run] if member.per_pair else used[..., run].flatten(0, 1).any(0)
            own = {id(part.raw) for part in member.parts()} & set(fitted)
            count, counted = count + len(own) * int(shapes.sum()), counted | own
    return count + sum(raw.numel() for key, raw in fitted.items() if key not in counted)


class Criteria(NamedTuple):
    """Of two models for the same events, prefer the one with the lower ``aic`` or ``bic``."""

    log_likelihood: float
    parameters: int
    aic: float
    bic: float


@torch.no_grad()
def information_criteria(model: Hawkes, events: Events) -> Criteria:
    """For a model that was fitted to ``events``. It counts the `degrees_of_freedom`."""
    value, count = model.log_likelihood(events).item(), degrees_of_freedom(model)
    prices = (2, math.log(max(1, events.num_scored)))
    return Criteria(value, count, *(price * count - 2 * value for price in prices))
