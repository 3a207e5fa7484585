"""Starting shapes for kernels that each serve only some pairs of types.

Pooling the types would offer every kernel the same lags. So each takes the candidate that best
explains its own targets' events by its own sources', beside a steady background.
"""

import numpy as np
from torch import Tensor

from torchhawkes.data import Events
from torchhawkes.kernels import Parametric
from torchhawkes.kernels.numerics.lags import Hints
from torchhawkes.models.starts.profiles import rough_response, sample
from torchhawkes.models.starts.shapes import SHARES, Component, candidates

MOST_IN_REACH = 300  # events, of a candidate that visits each pair
INHIBITING = (-0.01, -0.03, -0.1)  # shares that a link allows too


def choose(
    families: dict[Parametric, Tensor], events: Events, signed: bool
) -> list[tuple[Component, float]]:
    """As `shapes.choose`, for families with the pairs ``[D, D]`` that they serve."""
    order = (-events.counts).argsort(stable=True).cpu()  # in which the sample numbers the types
    events, chosen = sample(events, events.num_types), []
    shares = (*SHARES, *INHIBITING * signed)
    for owner, served in families.items():
        pairs = served[order][:, order]
        shapes = candidates(owner, Hints(events, True, pairs.numpy()))
        shapes.sort(key=lambda shape: -_gain(owner, shape, pairs, events, shares))
        parts = (Component(owner, shape, np.empty(0)) for shape in shapes[: owner.components])
        chosen += [(part, 0.5 / len(families)) for part in parts]
    return chosen


def _gain(
    owner: Parametric,
    shape: tuple[float, ...],
    pairs: Tensor,
    events: Events,
    shares: tuple[float, ...],
) -> float:
    """Over a Poisson process, at the best of these ``shares`` of the targets' events."""
    counts = events.counts.double().clamp(min=0.5) * pairs.any(1)
    single = rough_response(owner, shape, (pairs * counts[:, None])[..., None], events)
    if single is None:
        return -np.inf
    if (
        not single.is_linear_in_time
        and single.window * len(events) > MOST_IN_REACH * events.duration
    ):
        return -np.inf
    is_target = events.scored & (counts[events.types] > 0)
    mean = (single.integral() / counts.sum() / events.duration).clamp(min=1e-300)
    excess = single.at_events()[is_target] / counts[events.types[is_target]] / mean - 1
    return max((own * excess).clamp(min=-0.99).log1p().sum().item() for own in shares)
