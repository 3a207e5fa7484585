"""Sums over all earlier events in space and time, at a cost of about N log N.

The queries are sorted into a tree of boxes. A source is evaluated in the largest boxes that lie far
from it, at 8 × 8 Chebyshev points, and the queries interpolate between those. The boxes that are
too near for that are leaves, whose points are their queries themselves, so near pairs are exact.
In time, each point carries a sum of exponentials from one of the box's queries to the next.

The places are halved into boxes, down to 64 in each. A source is evaluated at 8 × 8 Chebyshev
points of the largest boxes that lie far from it, and exactly in the nearest. The boxes are planned
once, on the CPU.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchhawkes.data import Events
from torchhawkes.ops import reference
from torchhawkes.ops.backends import wants_reference
from torchhawkes.ops.pairs import Queries, Sources
from torchhawkes.ops.registration import differentiable
from torchhawkes.ops.series import BOX_NODES


class Tree(NamedTuple):
    """The plan of a `tree_sum`: which events are summed exactly, and which are interpolated.

    B boxes, from the largest to the smallest, with M members and V visitors in all.

    A box's members are the queries in it, and its visitors are the sources that are evaluated at
    its points. Both are in the order of time. A box serves one sequence and one type of source.

    Example:
        >>> from torchhawkes.models.space.power_law import round_tail
        >>> events, places = th.Events([0.0, 1.0]), torch.eye(2).double()
        >>> sources = th.ops.Sources(round_tail, torch.ones(2, 3).double(), places, places)
        >>> len(th.ops.Tree.of(events, th.ops.Queries.of(events), sources, separation=2.0).boxes)
        1
    """

    points: Tensor  # [B, 2, 64], the x and then the y of each box's points
    boxes: Tensor  # [B, 4]: its first member, the end of its members, its first visitor, the type
    depths: Tensor  # where each depth begins among the boxes. Those of one depth share no output.
    members: Tensor  # [M], indices of queries
    positions: Tensor  # [M, 2], of each member in its box, from -1 to 1
    cuts: Tensor  # [M], the end of the visitors that each member sees
    visitors: Tensor  # [V], indices of events, in int32

    @classmethod
    def of(cls, events: Events, queries: Queries, sources: Sources, separation: float) -> "Tree":
        """A source is far from a box at ``separation`` times half the box's longer side."""
        from torchhawkes.ops.cpu.boxes import plan

        assert sources.spots is not None
        assert sources.query_spots is not None
        found = plan(events, queries, sources.spots, sources.query_spots, separation)
        return cls(*(torch.from_numpy(own).to(events.device) for own in found))


def tree_sum(
    tree: Tree, events: Events, queries: Queries, sources: Sources, decay: Tensor
) -> Tensor:
    """Sum a formula of the distance times exponentials of the lag, in about N log N steps.

    Args:
        tree: From `Tree.of`, for the same events, queries and places.
        events, queries: The earlier events, and the moments that look back at them.
        sources: The formula, with the places of both.
        decay: ``[C]``, in rising order, so that a long lag can skip the last ones.

    Returns:
        ``[Q, D, C]``, for each query, type of source and decay.

    Example:
        >>> from torchhawkes.models.space.power_law import round_tail
        >>> events, places = th.Events([0.0, 1.0]), torch.eye(2).double()
        >>> sources = th.ops.Sources(round_tail, torch.ones(2, 3).double(), places, places)
        >>> given = events, th.ops.Queries.of(events), sources
        >>> sums = th.ops.tree_sum(th.ops.Tree.of(*given, 2.0), *given, torch.zeros(1).double())
        >>> sums.flatten().round(decimals=3).tolist()
        [0.0, 0.333]
    """
    formula, by_event, spots, _ = sources
    if decay.ndim != 1 or len(by_event) != len(events) or spots is None:
        raise ValueError("decay must be flat, and sources needs a row and a spot for each event.")
    op = reference.tree_sum if wants_reference() else _tree_sum
    data = (spots, events.times, queries.times, *tree, events.num_types, decay.requires_grad)
    return op(formula.name, by_event, decay, *data)


@functools.cache
def separation_for(power: float, tolerance: float) -> float:
    """The least separation at which ``distance ** -power`` is interpolated within ``tolerance``.

    The relative error is measured on a fine grid in a square box, for sources all around it. A
    thinner box, a further source or a core that rounds the peak each make the error smaller.
    """
    from scipy.optimize import brentq

    fine, angles = np.linspace(-1, 1, 65), np.linspace(0, np.pi / 4, 8)
    weights = reference.lagrange(torch.from_numpy(fine)).numpy()

    def excess(separation: float) -> float:
        # Along half of one side, and then around half of the corner.
        x = 1 + separation * np.append(np.ones(8), np.cos(angles))[:, None, None]
        y = np.append(np.linspace(0, 1, 8), 1 + separation * np.sin(angles))[:, None, None]

        def at(grid: Any) -> Any:
            return (((grid[:, None] - x) ** 2 + (grid - y) ** 2) / x**2) ** (-power / 2)

        error = np.abs(weights @ at(np.array(BOX_NODES)) @ weights.T / at(fine) - 1).max()
        return float(np.log(max(error, 1e-300) / tolerance))

    return float(brentq(excess, 0.1, 1e4, rtol=1e-3)) * 1.002


def _fake(formula: str, by_event: Tensor, decay: Tensor, *inputs: Any) -> Tensor:
    return by_event.new_empty(inputs[2].shape[0], inputs[-2], decay.shape[0])


_tree_sum = differentiable(
    "tree_sum",
    "str formula, Tensor by_event, Tensor decay, Tensor spots, Tensor times, Tensor at, "
    + "".join(f"Tensor {field}, " for field in Tree._fields)
    + "int num_types, bool learns_decay",
    _fake,
    (1, 2),
)
