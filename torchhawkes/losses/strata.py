"""Stratified samples of the events, and of the pairs of events."""

import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchhawkes import ops
from torchhawkes.data import Events
from torchhawkes.models.responses.window import pairs_of
from torchhawkes.ops import PairIndex, Pairs

MAX_GROUPS = 8
BUCKET_GROWTH = 1.25
REMAINDER_GROWTH = 4
PER_SINGLE_STRATUM = 16


class Sample(NamedTuple):
    """Pairs, each standing for ``weights`` pairs of the data, and the strata they came from."""

    pairs: Pairs
    weights: Tensor
    strata: Tensor
    later: Tensor  # the events' indices
    earlier: Tensor


class SingleStrata:
    """Events, for the sums over single events.

    An event's term is a constant of its type unless it lies near an edge of its window. So the
    ``tail`` events nearest to an edge are all taken, and the others are sampled from strata that
    double in size with distance.
    """

    def __init__(self, events: Events, tail: int) -> None:
        self.events, size = events, len(events)
        self.order = None  # one sequence with no history is in order already, backwards
        if events.num_sequences > 1 or events.num_scored < size:
            edge = events.per_event(events.ends).where(
                events.scored, events.per_event(events.starts)
            )
            self.order = (edge - events.times).argsort()
        cuts = [min(tail, size)]
        while cuts[-1] < size:
            cuts.append(min(2 * cuts[-1] + PER_SINGLE_STRATUM, size))
        # Each stratum is cut into even slices, and one event is drawn from each slice.
        slices = [torch.arange(cuts[0] + 1)] + [
            low + (high - low) * torch.arange(1, PER_SINGLE_STRATUM + 1) // PER_SINGLE_STRATUM
            for low, high in itertools.pairwise(cuts)
        ]
        bounds = torch.cat(slices).unique().to(events.device)
        self.firsts, self.sizes = bounds[:-1], bounds.diff().double()

    def draw(self, generator: torch.Generator) -> Sample:
        """Each sampled event paired with itself."""
        places = self.firsts + (uniform(len(self.sizes), generator) * self.sizes).long()
        index = len(self.events) - 1 - places if self.order is None else self.order[places]
        return Sample(pairs_of(self.events, index, index), self.sizes, places, index, index)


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
        self.events = events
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

    def draw(self, expected: Tensor, size: int, generator: torch.Generator) -> Sample:
        """``size`` pairs, of which each stratum gets ``expected`` on average."""
        noise = uniform(expected.numel() + 1, generator)
        later, earlier, strata = ops.draw_pairs(self.index, self.edges, expected, noise, size)
        is_pair = earlier >= 0
        if self.events.num_sequences > 1:
            is_pair = earlier >= self.events.offsets[self.events.sequence_ids[later]]
        each = torch.nn.functional.pad((self.sizes / expected).nan_to_num().flatten(), (0, 1))
        earlier = torch.where(is_pair, earlier, later)
        weights = each.index_select(0, strata) * is_pair
        return Sample(pairs_of(self.events, later, earlier), weights, strata, later, earlier)


def uniform(size: int, generator: torch.Generator) -> Tensor:
    return torch.rand(size, generator=generator, dtype=torch.float64, device=generator.device)
