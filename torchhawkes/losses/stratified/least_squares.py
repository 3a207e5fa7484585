"""The stratified estimate of the least-squares error (Cartea, Cohen and Labyad, 2021).

- Single events: The events nearest a window's edge are all taken. The rest come from strata that
  double in size. With marks, a second sample in the order of the marks estimates the sums of their
  effects.
- Pairs: Strata by the two types and by index lag, drawn without replacement.
- Allocation: In proportion to each stratum's size and spread, from a moving average over rounds.
- Remainder: Index lags past `max_lag` get a fixed 2% of the samples.

Where an overlap has no closed form, or there are over 12 components, it is sampled at four points
too. The method departs from the paper in these ways:

- A round's allocation uses earlier rounds only, and rounds have fixed weights. Pooling rounds by
  sample sizes that depend on their own values is biased.
- The moving average is of each stratum's moments, not of the allocation. A stratum often gets one
  draw or none in a round.
- 40% of the adaptive samples are spread by lag alone, or evenly. An edge whose weight is zero has
  no variance, but still needs a gradient.
- Allocation and remainder are weighted by each stratum's number of pairs. The paper's equations 29
  and 35 leave that out.
- One sample serves both double sums, and all targets. The two sums partly cancel, and so does their
  noise.
- A stratum may expect less than one draw, and past 8 types, those of like frequency share strata.
  The budget need not grow with D².
- Single events are ordered by their distance from an edge, over all types, and the count of each
  type is exact. Only that distance changes an event's term.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchhawkes import ops
from torchhawkes.core.checks import finite_number, whole_number
from torchhawkes.data import Events
from torchhawkes.kernels.numerics.overlaps import Rule
from torchhawkes.losses.exact import LSE, LeastSquares, Loss, levels_of
from torchhawkes.losses.stratified.base import Sampler, Stratified, is_plain
from torchhawkes.losses.stratified.pairs import Allocation, PairStrata
from torchhawkes.models import Hawkes
from torchhawkes.models.responses.window import Response, sampled_sum, total
from torchhawkes.ops import Allotment, Drawn, Listed, Pairs

# An overlap with no closed form, or one with too many terms, is sampled at a few points too.
POINTS_PER_PAIR = 4
MAX_CLOSED_COMPONENTS = 12


class StratifiedLSE(Stratified, LeastSquares):
    """A fresh unbiased estimate of `LSE`, and so of its gradient, at every call.

    The first call on some events indexes them; after that a call's cost does not grow with N. A
    changing baseline, states, R(t) or a root's weight add one cheap pass over the events.

    Args:
        seed: The same seed gives the same series of estimates.
        samples: Pairs of events drawn in a call.
        rounds: A call draws its pairs in this many rounds, and adapts the allocation after each.
        max_lag: Index lags up to this share the samples adaptively. Longer ones are the remainder,
            which has a small fixed share.
        tail: The sums over single events take this many events nearest an edge exactly.
        smoothing: The weight of the newest round in the allocation's moving average.

    References:
        Cartea, Cohen and Labyad (2021), *Gradient-based estimation of linear Hawkes processes with
        general kernels*.

    Example:
        >>> model = th.Hawkes(1, baseline=1.0, adjacency=0.5)
        >>> events = model.simulate(50_000)
        >>> exact = th.losses.LSE()(model, events)
        >>> estimate = th.losses.StratifiedLSE()(model, events)
        >>> abs(estimate / exact - 1).item() < 0.05
        True
    """

    def __init__(
        self,
        seed: int = 0,
        samples: int = 32_768,
        rounds: int = 1,
        max_lag: int = 4096,
        tail: int = 1024,
        smoothing: float = 0.1,
    ) -> None:
        super().__init__(seed, tail)
        self.rounds, self.max_lag = whole_number("rounds", rounds), whole_number("max_lag", max_lag)
        self.samples = whole_number("samples", samples, least=self.rounds)
        self.smoothing = finite_number("smoothing", smoothing)
        if not 0 <= smoothing <= 1:
            raise ValueError(f"smoothing={smoothing} must lie between 0 and 1.")

    def exact(self) -> Loss:
        return LSE()

    def sampler(self, events: Events, stream: int = 0) -> "PairSampler":
        return PairSampler(self, events, stream)


class PairSampler(Sampler):
    """Estimates T times the LSE. One list holds the sampled pairs and the single events."""

    def __init__(self, loss: StratifiedLSE, events: Events, stream: int) -> None:
        super().__init__(loss, events, stream)
        self.strata, self.draws_per_call = PairStrata(events, loss.max_lag), loss.rounds
        self.allocation = Allocation(self.strata, loss.samples // loss.rounds, loss.smoothing)
        self.size = self.allocation.budget * loss.rounds
        self.linear_terms = -2 * events.counts.double()

    def estimate(self, model: Hawkes) -> Tensor:
        baseline, rounds, is_usual = model.baseline, self.draws_per_call, is_plain(model)
        response = self.response(model) if is_usual else model.response(self.events)
        steady = baseline.steady() if baseline.is_steady and is_usual else None
        sampled = total([self._round(model, response, steady) for _ in range(rounds)])
        sampled = sampled / rounds if rounds > 1 else sampled
        if steady is not None:  # this is `LeastSquares.baseline_total`, in fewer ops
            rates = steady.double()
            own = rates @ self.linear_terms.add(rates, alpha=self.events.duration)
            return (own + sampled).to(steady.dtype)
        levels = levels_of(baseline, self.events)
        own = LeastSquares.baseline_total(baseline, levels, self.events)
        mixed = LeastSquares.mixed_total(baseline, levels, model.response(self.events))
        return (own + mixed + sampled).to(levels.dtype)

    def state_dict(self) -> dict[str, Any]:
        return {**super().state_dict(), "moments": self.allocation.moments}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        if state.get("moments") is not None:
            self.allocation.adopt(state["moments"])

    def draw(self, extra: int) -> tuple[Drawn, Allotment, Listed, Tensor]:
        """The next sample, and ``extra`` further uniform numbers."""
        strata, size, allotment = self.strata, self.allocation.budget, self.allocation.allotment()
        for_edges, for_pairs, more = self.noise(strata.sizes.numel() + 1, extra)
        drawn = ops.draw_allotted(strata.index, strata.edges, allotment.bounds, for_pairs, size)
        return drawn, allotment, self.listed(for_edges, (drawn, allotment)), more

    def _round(self, model: Hawkes, response: Response, steady: Tensor | None) -> Tensor:
        """The sums over pairs and single events, less those with a baseline that changes."""
        if is_plain(model):
            is_closed = response.kernel.components <= MAX_CLOSED_COMPONENTS and response.overlap
            drawn, allotment, listed, noise = self.draw(0 if is_closed else self.allocation.budget)
            values = self.values(model, response, steady, listed, None if is_closed else noise)
        else:
            drawn, allotment, listed, noise = self.draw(
                self.allocation.budget + len(self.edges.rows)
            )
            values = self.sent_values(response, listed, noise)
        newest = ops.stratum_moments(values, listed.factors, drawn.strata, allotment.bounds)
        self.allocation.update(newest)
        return values.flatten() @ listed.factors.flatten()

    def sent_values(self, response: Response, listed: Listed, noise: Tensor) -> Tensor:
        """As `values`, from what each event sends to each type at a few random times."""
        pairs, size, count = listed.pairs, self.allocation.budget, self.events.num_types
        points = noise[:, None] + torch.arange(POINTS_PER_PAIR, device=noise.device)
        rule = Rule.random(pairs, response.knots, response.kernel, points / POINTS_PER_PAIR)

        def sent(senders: Tensor, lags: Tensor) -> Tensor:
            rows = torch.arange(count, device=lags.device)
            given = torch.broadcast_tensors(senders[:, None, None], lags[..., None], rows)
            return response.sent(*(own.flatten() for own in given)).view(given[0].shape)

        later = sent(listed.later, rule.points)
        earlier = sent(listed.earlier, rule.points + pairs.lags[:, None])
        overlaps = ((later * earlier).sum(2) * rule.weights).sum(1)
        densities = response.at_pairs(listed.later[:size], listed.earlier[:size]).double()
        return torch.stack([overlaps, pad(densities, (0, len(overlaps) - size))])

    def values(
        self,
        model: Hawkes,
        response: Response,
        steady: Tensor | None,
        listed: Listed,
        noise: Tensor | None,
    ) -> Tensor:
        """``[2, E]``, what the factors of ``listed`` multiply. ``noise`` samples the overlaps."""
        size = self.allocation.budget
        pairs = Pairs(*(field[:size] for field in listed.pairs))
        singles = Pairs(*(field[size:] for field in listed.pairs))
        if noise is None:
            parts = [response.overlap_at(listed.pairs)]
        else:
            points = noise[:, None] + torch.arange(POINTS_PER_PAIR, device=noise.device)
            rule = Rule.random(pairs, response.knots, response.kernel, points / POINTS_PER_PAIR)
            parts = [response.overlap_at(pairs, rule), response.own_overlap_at(singles)]
        if steady is None:
            beyond = parts[0].new_zeros(singles.lags.shape)
        else:
            beyond = self.survivals(response, steady, singles)
        values = torch.cat([*parts, sampled_sum(response.density(), pairs), beyond]).view(2, -1)
        if model.impact is not None:
            later, earlier = (
                model.impact.of_sample(self.events, own) for own in (listed.later, listed.earlier)
            )
            values = values * torch.stack([later * earlier, earlier])
        return values.double()
