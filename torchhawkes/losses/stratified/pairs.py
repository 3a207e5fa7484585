"""Strata of pairs of events, and how a budget of draws is shared among them."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchhawkes import ops
from torchhawkes.core.caching import update
from torchhawkes.data import Events
from torchhawkes.ops import Allotment, PairIndex
from torchhawkes.ops.reference.sampling import shares

MAX_GROUPS = 8
BUCKET_GROWTH = 1.25
REMAINDER_GROWTH = 4
REMAINDER_SHARE = 0.02


class PairStrata:
    """Pairs of events, by the later one's type, the earlier one's type, and their index lag.

    The index lag is h if the earlier event is the h-th last of its type before the later one.
    Lags are grouped into buckets that widen geometrically: finely up to ``max_lag``, and coarsely
    in the remainder beyond it. Past `MAX_GROUPS` types, those of like frequency share strata.

    Attributes:
        sizes: ``[G, G, B]``, the number of slots in each stratum. A slot that reaches before its
            sequence's first event holds no pair, and counts as zero.
        is_remainder: ``[B]``.
    """

    def __init__(self, events: Events, max_lag: int) -> None:
        num_groups, groups = min(events.num_types, MAX_GROUPS), events.types
        if events.num_types > num_groups:
            ranks = events.counts.argsort(stable=True).argsort()
            groups = (ranks * num_groups // events.num_types)[groups]
        self.index = PairIndex.build(groups, num_groups)
        # No lag passes the most events that a group has in one sequence.
        cells = events.sequence_ids * num_groups + groups
        reach = torch.bincount(cells, minlength=events.num_sequences * num_groups)
        reach = reach.view(-1, num_groups).amax(0)
        edges, last = [1], max(1, int(reach.max()))
        while edges[-1] <= last:
            if edges[-1] <= max_lag:
                edges.append(min(math.ceil(edges[-1] * BUCKET_GROWTH), max_lag + 1, last + 1))
            else:
                edges.append(min(edges[-1] * REMAINDER_GROWTH, last + 1))
        self.edges = torch.tensor(edges, device=events.device)
        self.is_remainder = self.edges[:-1] > max_lag
        widths = self.edges.diff() * (self.edges[:-1] <= reach[:, None])
        self.sizes = self.index.offsets.diff().double()[:, None, None] * widths


class Allocation:
    """Neyman's allocation, in proportion to each stratum's size times its terms' spread.

    The spreads are exponential moving averages over earlier samples only. So a sample's own values
    never affect its weights, and every estimate is unbiased.

    Args:
        smoothing: The weight of the newest sample in those averages. Zero never adapts.

    Attributes:
        moments: ``[3, G * G * B + 1]``, the averaged count, sum and sum of squares of the terms.
    """

    def __init__(self, strata: PairStrata, budget: int, smoothing: float) -> None:
        self.sizes, self.smoothing, slots = strata.sizes, smoothing, int(strata.sizes.sum())
        self.budget, self.whole = min(budget, slots), None
        if budget >= slots:
            sizes = self.sizes.flatten()
            self.whole = Allotment(pad(sizes.cumsum(0), (1, 0)), pad(sizes.sign(), (0, 1)))
        remainder = shares((self.sizes * strata.is_remainder).sign())
        self.fixed = REMAINDER_SHARE / (1 - REMAINDER_SHARE) * remainder
        self.moments = self.sizes.new_zeros(3, self.sizes.numel() + 1)

    def allotment(self) -> Allotment:
        """For the next sample."""
        return self.whole or ops.allocate(self.moments, self.sizes, self.fixed, self.budget)

    def adopt(self, moments: Tensor) -> None:
        """Go on from the `moments` of other events, for the buckets of lags that both have."""
        ours, groups = self.moments[:, :-1].view(3, *self.sizes.shape), self.sizes.shape[:2]
        if (moments.shape[1] - 1) % groups.numel() == 0:
            theirs = moments[:, :-1].reshape(3, *groups, -1)[..., : ours.shape[-1]]
            ours[..., : theirs.shape[-1]] = theirs.to(ours)

    def update(self, newest: Tensor) -> None:
        """Take in the moments of a sample."""
        update(self.moments, newest, self.smoothing)
