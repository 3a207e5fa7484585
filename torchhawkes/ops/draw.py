"""Drawing pairs of events from strata of index lags."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchhawkes.ops.registration import define


class PairIndex(NamedTuple):
    """Finds "the h-th last event of group j before event n" in constant time.

    Attributes:
        order: ``[N]``, the events sorted by group, then by index.
        offsets: ``[G + 1]``, where each group lies in ``order``.
        ranks: ``[N // 32 + 1, G]``. For each run of 32 events, the low 32 bits flag the group's
            members, and the high bits count its members before the run.
    """

    order: Tensor
    offsets: Tensor
    ranks: Tensor

    @classmethod
    def build(cls, groups: Tensor, num_groups: int) -> "PairIndex":
        """Index events by ``groups``, ``[N]``."""
        if len(groups) >= 2**31:
            raise ValueError(f"{len(groups)} events are past the sampler's limit of 2**31 - 1.")
        index = torch.arange(len(groups), device=groups.device)
        cells = (index >> 5) * num_groups + groups
        empty = groups.new_zeros((len(groups) // 32 + 1) * num_groups)
        flags = empty.index_add(0, cells, 1 << (index & 31)).view(-1, num_groups)
        counts = torch.bincount(cells, minlength=len(empty)).view(-1, num_groups)
        totals = counts.cumsum(0)
        return cls(
            order=groups.to(torch.uint8).argsort(stable=True) if num_groups > 1 else index,
            offsets=torch.nn.functional.pad(totals[-1].cumsum(0), (1, 0)),
            ranks=(totals - counts) << 32 | flags,
        )


def draw_pairs(
    index: PairIndex, edges: Tensor, expected: Tensor, noise: Tensor, size: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Draw up to ``size`` pairs without replacement, by systematic sampling.

    Stratum ``(i, j, b)`` has one slot for each event of group ``i`` and each index lag ``h`` in
    ``[edges[b], edges[b + 1])``; the slot pairs that event with the h-th last one of group ``j``
    before it. Each slot is drawn with probability ``expected[i, j, b]`` over the number of
    slots, so a stratum may expect less than one draw and still be estimated without bias.

    Args:
        edges: ``[B + 1]``, rising from 1.
        expected: ``[G, G, B]``, each at most its stratum's size, and in all at most ``size``.
        noise: ``[G * G * B + 1]``, uniform on [0, 1).

    Returns:
        The later event, the earlier event and the flat stratum of each draw, each ``[size]``.
        The earlier event is -1 where a slot reaches before the first event. A draw left over
        has the stratum ``G * G * B``.
    """
    bounds = torch.nn.functional.pad(expected.flatten().cumsum(0), (1, 0))
    return _draw_pairs(*index, edges, bounds, noise, size)


_draw_pairs = define(
    "draw_pairs",
    "Tensor order, Tensor offsets, Tensor ranks, Tensor edges, Tensor bounds, Tensor noise, "
    "SymInt size",
    3,
    lambda order, *inputs: tuple(order.new_empty(inputs[-1]) for _ in range(3)),
)
