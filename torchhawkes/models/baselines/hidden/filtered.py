"""The background given the earlier events, with its hidden level integrated out.

Let a be the term that the level multiplies, and b the rest of λ. In a state with the factor f, a
step's likelihood is the product of f a + b over its events, times exp(-f ∫ a). A forward filter
sums over the paths of states. That sum, Z, is also the likelihood under the intensity
a E[f | the earlier events] + b, so the integral of that intensity follows from log Z.

If types share a level, their joint integral is exact. Between two events it is divided among them
in proportion to their ∫ a, which is exact too while their ratios stay the same.
"""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchhawkes.core.caching import lazy
from torchhawkes.core.checks import require_memory
from torchhawkes.data import Events
from torchhawkes.models.baselines.background import Background
from torchhawkes.models.baselines.hidden.base import Hidden, Sightings
from torchhawkes.models.baselines.hidden.prediction import by_lane, log_gains, predicted
from torchhawkes.models.baselines.segments import Merged
from torchhawkes.models.pieces import Pieces, in_order
from torchhawkes.models.terms import Term, every_type
from torchhawkes.ops import Queries

BYTES_PER_STATE = 80  # for each event and step, in a pass with its gradient


def opened(events: Events) -> Events:
    """The same events, with each window opened at its history's first event."""

    def build() -> Events | None:
        if events.in_window.all():
            return None
        starts = events.starts.scatter_reduce(0, events.sequence_ids, events.times, "amin")
        return events.replace(starts=starts)

    found = events.remember("opened", None, build)
    return events if found is None else found


class _Layout:
    """What the steps and the events fix. A row is one step of one chain, by chain and then time.

    Attributes:
        index, rows, lanes: The scored events in the order of their rows, those rows, and lanes.
        firsts: Where each lane's rows lie.
    """

    def __init__(self, hidden: Hidden, events: Events) -> None:
        self.grid = grid = hidden.grid(events)
        self.chains, size = 1 if hidden.shared else events.num_types, len(grid.lefts)
        lasts, every = grid.firsts[1:] - 1, torch.arange(self.chains, device=events.device)[:, None]
        cuts = torch.cat([grid.lefts, events.ends])
        self.edges = every_type(events, cuts, torch.cat([grid.sequences, grid.sequences[lasts]]))
        self.firsts = pad((every * size + lasts + 1).flatten(), (1, 0))
        self.lane_of_row = (every * events.num_sequences + grid.sequences).flatten()
        index = events.scored.nonzero()[:, 0]
        chains, order = (events.types[index] % self.chains).sort(stable=True)
        self.index = index[order]
        self.keys = chains * len(events) + self.index
        self.rows = chains * size + grid.holding(events.times, events.sequence_ids)[self.index]
        self.lanes = self.lane_of_row[self.rows]
        self.row_firsts = torch.searchsorted(
            self.rows, torch.arange(self.chains * size + 1).to(index)
        )


class Filtered:
    """The term a E[f | the earlier events].

    Args:
        scaled, rest: The terms a and b, within the windows of ``frame``.
        frame: The `opened` events, since their history tells of the level too.
    """

    def __init__(self, hidden: Hidden, scaled: Term, rest: Term, frame: Events) -> None:
        self.hidden, self.scaled, self.frame = hidden, scaled, frame
        self.layout = own = frame.remember("hidden", hidden.stamp(), lambda: _Layout(hidden, frame))
        self.plain = scaled.at_events()
        totals = (self.plain + rest.at_events())[own.index].double()
        self.logs, self.shares = totals.log(), self.plain[own.index] / totals.clamp(min=1e-300)
        edges = scaled.accumulated(own.edges).view(-1, frame.num_types)
        edges = edges.sum(1, keepdim=True) if own.chains == 1 else edges
        at_lefts, at_ends = edges.tensor_split([len(own.grid.lefts)])
        self.at_lefts = at_lefts.T.flatten()
        exposures = own.grid.across(at_lefts, at_ends).T.flatten()
        seen = Sightings(self.shares, own.lanes, exposures)
        self.chain = factors, prior, moves = hidden.chain(seen, frame.num_sequences)
        size = BYTES_PER_STATE * (len(frame) + len(exposures)) * factors.shape[1]
        require_memory("The hidden level", size, "Fit a part of the events, or use regimes.")
        logs = log_gains(self.shares, factors, own.lane_of_row, own.row_firsts)
        logs = logs.addcmul(exposures[:, None], by_lane(factors, own.lane_of_row), value=-1)
        peaks = logs.detach().amax(1)
        self.likelihoods = likelihoods = (logs - peaks[:, None]).exp()
        prior = prior.expand(len(own.firsts) - 1, -1)
        self.beliefs = prior if moves is None else predicted(likelihoods, prior, moves, own.firsts)
        self.evidence = torch.linalg.vecdot(self.beliefs, likelihoods).log() + peaks

    def log_likelihood(self, events: Events) -> Tensor:
        """Σ log λ over the scored ``events``, less this term's integral over their windows."""
        total = self.evidence.sum() + self.logs.sum()
        if events.starts is not self.frame.starts:
            every = torch.arange(events.num_sequences, device=events.device)
            chains = torch.arange(self.layout.chains, device=events.device)
            starts = Queries.at(self.frame, events.starts, every, every)
            starts = Queries(*(own.repeat(len(chains)) for own in starts))
            starts = starts._replace(rows=chains.repeat_interleave(len(every)))
            before = self._log_evidence(starts) - self._running[0][self.layout.firsts[:-1]]
            total = total - before.sum() - self.logs[~events.in_window[self.layout.index]].sum()
        return total.to(self.plain)

    def level(self, queries: Queries) -> Tensor:
        """``[Q]``, the mean of the factor, given the events that each query sees."""
        weights, rows = self._log_weights(queries)
        factors = by_lane(self.chain.factors, self.layout.lane_of_row[rows])
        return (weights.softmax(1) * factors).sum(1).to(self.plain)

    def at(self, queries: Queries) -> Tensor:
        return self.scaled.at(queries) * self.level(queries)

    def at_events(self) -> Tensor:
        return self.plain * self._at_events

    def accumulated(self, queries: Queries) -> Tensor:
        frame, grid = self.frame, self.layout.grid
        if self.layout.chains == frame.num_types:
            return self._joint(queries)
        cuts = [(grid.lefts, grid.sequences), (frame.times, frame.sequence_ids)]
        times, ids = in_order([*cuts, (queries.times, queries.sequences)])
        joint = self._joint(Queries.at(frame, times, 0 * ids, ids)).diff() * (ids.diff() == 0)
        own = self.scaled.accumulated(every_type(frame, times, ids)).view(len(ids), -1).diff(dim=0)
        shares = own.clamp(min=1e-300) / own.clamp(min=1e-300).sum(1, keepdim=True)
        totals = pad((shares * joint[:, None]).cumsum(0), (0, 0, 1, 0))
        places = Pieces(frame, times, ids).holding(queries.times, queries.sequences)
        return totals[places, queries.rows]

    def integral(self) -> Tensor:
        """Over the windows of the frame."""
        return (self._surprises.sum() - self.evidence.sum()).to(self.plain)

    def drawn(self, rng: np.random.Generator, mean: Background, ahead: Events) -> Background:
        """``mean`` times a path of the factor, on the windows of ``ahead``.

        Those continue the frame's sequences, each of them equally often and in order.
        """
        frame, own = self.frame, self.layout
        last, grid = (self.beliefs * self.likelihoods)[own.firsts[1:] - 1], self.hidden.grid(ahead)
        lanes = torch.arange(len(last)).repeat_interleave(
            ahead.num_sequences // frame.num_sequences
        )
        path = self.hidden.paths(
            rng, self.chain, last, lanes, grid.firsts.diff().repeat(own.chains).cpu()
        )
        steps = Merged([mean.steps, grid], ahead)
        path = path.view(own.chains, -1).T.to(mean.levels)[
            grid.holding(steps.lefts, steps.sequences)
        ]
        return Background(steps, mean.levels[steps.origins[0]] * path)

    @lazy
    def _at_events(self) -> Tensor:
        """Events at one time tell of the level in turn, so that λ gives their joint likelihood."""
        index = torch.arange(len(self.frame), device=self.frame.device)
        return self.level(Queries.of(self.frame)._replace(stops=index))

    @lazy
    def _surprises(self) -> Tensor:
        """At each scored event, the logarithm of λ over its value at a factor of one."""
        return (self.shares * (self._at_events[self.layout.index] - 1)).log1p()

    @lazy
    def _running(self) -> tuple[Tensor, Tensor]:
        """The sums of the evidence before each row, and of the gains before each event."""
        gains = (self.shares[:, None] * by_lane(self.chain.factors - 1, self.layout.lanes)).log1p()
        return pad(self.evidence.cumsum(0), (1, 0)), pad(gains.cumsum(0), (0, 0, 1, 0))

    def _joint(self, queries: Queries) -> Tensor:
        """`accumulated`, over all the types of each query's chain."""
        surprises = pad(self._surprises.cumsum(0), (1, 0))
        return surprises[self._seen(queries)] - self._log_evidence(queries)

    def _log_evidence(self, queries: Queries) -> Tensor:
        weights, rows = self._log_weights(queries)
        return self._running[0][rows] + weights.logsumexp(1)

    def _seen(self, queries: Queries) -> Tensor:
        """How many of the layout's events come before each query."""
        chains = queries.rows % self.layout.chains
        return torch.searchsorted(self.layout.keys, chains * len(self.frame) + queries.stops)

    def _log_weights(self, queries: Queries) -> tuple[Tensor, Tensor]:
        """``[Q, G]``, of each state together with what its step has shown so far; and the rows."""
        own, frame = self.layout, self.frame
        rows = own.grid.holding(queries.times, queries.sequences)
        rows = rows + queries.rows % own.chains * len(own.grid.lefts)
        if own.chains == frame.num_types:
            totals = self.scaled.accumulated(queries)
        else:
            asked = every_type(frame, queries.times, queries.sequences)
            totals = self.scaled.accumulated(asked).view(-1, frame.num_types).sum(1)
        exposures = (totals - self.at_lefts[rows]).clamp(min=0)[:, None]
        gains = self._running[1][self._seen(queries)] - self._running[1][own.row_firsts[rows]]
        factors = by_lane(self.chain.factors, own.lane_of_row[rows])
        return self.beliefs.clamp(min=1e-300).log()[rows] + gains - exposures * factors, rows
