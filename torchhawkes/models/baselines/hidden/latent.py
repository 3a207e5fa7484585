"""A level that drifts or switches at random."""

import functools
import math
from typing import Any, ClassVar

import numpy as np
import torch
from torch import Tensor

from torchhawkes.core.checks import (
    Check,
    as_numpy,
    finite_number,
    optional,
    positive_number,
    whole_between,
)
from torchhawkes.core.parameters import Positive
from torchhawkes.core.parts import Natural
from torchhawkes.core.typing import ArrayLike, ArrayOrModule
from torchhawkes.data import Bins, Events
from torchhawkes.models.baselines.hidden.base import SPREADS, Chain, Hidden, Sightings
from torchhawkes.models.baselines.periodic import Periodic
from torchhawkes.models.baselines.segments import Segments

# A smooth level's values reach so many standard deviations. A count tells it far more closely
# than an event does, so it needs more of them.
STATES, STATES_FOR_COUNTS, REACH = 17, 49, 3.0
EVENTS_PER_STEP, STEPS_PER_TIMESCALE = 2, 20
FEWEST_STEPS = 2  # in a timescale
STEPS_AT_FIRST = 25  # in the timescale from which a fit starts
FEWEST_EVENTS = 20


class Latent(Hidden):
    """A rate that drifts or switches at random, such as a hidden common cause of several types.

    The level is a Markov chain that moves in short steps, so the likelihood sums over all of its
    paths exactly. The intensity has the level's mean given the earlier events. A forecast draws the
    present level from its posterior, and goes on from there. Each sequence has its own path.

    A smooth level's logarithm returns to its mean as an Ornstein-Uhlenbeck process does, on a grid
    of values. A regime lasts for an exponential time, and then gives way to any other.

    Args:
        regimes: How many levels it switches between. None makes it smooth.
        shared: Whether all types have the same level, or each its own.
        spread: The standard deviation of a smooth level's logarithm. With regimes, the logarithm
            of each level over the one below it: a number or ``[regimes - 1]``.
        timescale: The time over which a smooth level's correlation falls by a factor of e. With
            regimes, the mean stay in each: a number or ``[regimes]``. Unless the level is shared,
            this and ``spread`` may have a last dimension for the types.
        rate: The mean rate, a number or ``[D]``. None leaves any of these three to the data.
        step, phase: The length of a step, and a time at which one begins. By default a step is a
            twentieth of a given timescale, or else holds two events of the first fit on average.
            For counts by bins, the level moves once in each bin.
        states: How many values a smooth level has. By default 17, or 49 after a fit to counts.

    Example:
        >>> moods = th.baselines.Latent(regimes=2, spread=1.5, timescale=50.0, rate=1.0)
        >>> events = th.Hawkes(1, baseline=moods, adjacency=0.0).simulate(5000)
        >>> model = th.fit(th.Hawkes(1, baseline=th.baselines.Latent(regimes=2)), events).model
        >>> model.spectral_radius(), 1.3 < model.baseline.spread.item() < 1.7
        (0.0, True)
    """

    family = "latent"
    checks: ClassVar[dict[str, Check]] = {
        "regimes": optional(whole_between(2, 10)),
        "step": optional(positive_number),
        "phase": finite_number,
        "states": optional(whole_between(5, 200)),
    }
    regimes: int | None
    spread = Natural("``[1, C]`` or ``[regimes - 1, C]``, where C is one if it is shared, or D.")
    timescale = Natural("``[1, C]`` or ``[regimes, C]``.")

    def __init__(
        self,
        regimes: int | None = None,
        shared: bool = False,
        spread: ArrayLike | None = None,
        timescale: ArrayLike | None = None,
        rate: ArrayOrModule | None = None,
        step: float | None = None,
        phase: float = 0.0,
        states: int | None = None,
    ) -> None:
        super().__init__(rate, shared)
        self.fix(regimes=regimes)
        axes = "regime chain" if shared else "regime target"
        self._spread = Positive("spread", spread, 0.5, limits=SPREADS).describe(axes=axes)
        self._timescale = Positive("timescale", timescale, 10.0).describe(time=1, axes=axes)
        self.step, self.phase, self.states = step, phase, states

    def bind(self, num_types: int) -> None:
        super().bind(num_types)
        count, chains = self.regimes or 1, 1 if self.shared else num_types
        self._spread.spread_over((max(1, count - 1), chains))
        self._timescale.spread_over((count, chains))
        if self.step is None and self._timescale.is_set:
            self.step = self._length()

    def settle(self, bins: Bins) -> None:
        if not self._spread.is_set:
            self.states = self.states or STATES_FOR_COUNTS
        self._take_steps(bins.resolution, bins.start)

    def _take_steps(self, step: float, start: float) -> None:
        if self.step is None:
            self.step, self.phase = step, start

    def _length(self) -> float:
        return self.step or self.timescale.min().item() / STEPS_PER_TIMESCALE

    def grid(self, events: Events) -> Segments:
        return Segments(Periodic(self._length(), 1, self.phase), events)

    def chain(self, seen: Sightings, sequences: int, step: float | None = None) -> Chain:
        law = _switching if self.regimes else functools.partial(_smooth, self.states or STATES)
        logs, prior, rates = law(self.spread.T.double(), self.timescale.T.double())
        factors = logs.exp() / (prior * logs.exp()).sum(1, keepdim=True)
        moves = torch.linalg.matrix_exp(
            (rates - rates.sum(2).diag_embed()) * (step or self._length())
        )
        by_lane = (
            x if len(x) == 1 else x.repeat_interleave(sequences, 0) for x in (factors, prior)
        )
        return Chain(next(by_lane), next(by_lane), moves.clamp(min=1e-100))

    def draw(
        self, rng: np.random.Generator, chain: Chain, states: Tensor, firsts: Tensor
    ) -> Tensor:
        from torchhawkes.models.baselines.hidden.loops import walk

        assert chain.moves is not None
        given = (as_numpy(chain.moves.cumsum(2)), as_numpy(states), as_numpy(firsts))
        path = torch.from_numpy(walk(*given, rng.random(int(firsts[-1]))))
        return chain.factors[torch.repeat_interleave(firsts.diff()), path]

    def start(self, events: Events, rates: Tensor, share: float) -> None:
        super().start(events, rates, share)
        chains = self.spread.shape[1]
        if self.step is None and events.num_scored < FEWEST_EVENTS * chains:
            raise ValueError(
                f"A hidden level needs {FEWEST_EVENTS} events for each type that has its own, and "
                f"there are {events.num_scored} in all. Use a constant baseline."
            )
        self._take_steps(EVENTS_PER_STEP * chains / rates.sum().item(), events.start)
        self._spread.start(torch.full_like(self.spread, 2 / (self.regimes or 4)))
        step = self._length()
        longest = max(events.duration, 4 * FEWEST_STEPS * step)
        self._timescale.start(
            torch.full_like(self.timescale, min(STEPS_AT_FIRST * step, longest / 2))
        )
        low, high = (own.item() for own in self.timescale.aminmax())
        self._timescale.limits = (min(low, FEWEST_STEPS * step), max(high, longest))

    def profile(self, events: Events, rates: Tensor, sample: Events) -> Any:
        """The rate among each event's neighbours."""
        index, ids = torch.arange(len(sample), device=sample.device), sample.sequence_ids
        reach = STEPS_AT_FIRST * EVENTS_PER_STEP // 2
        low = (index - reach).maximum(sample.offsets[ids])
        high = (index + reach).minimum(sample.offsets[ids + 1] - 1)
        expected = (sample.times[high] - sample.times[low]) * sample.num_scored / sample.duration
        return as_numpy(((high - low + 1) / (expected + 2))[sample.scored])

    def summary(self) -> str:
        timescale, spread = self.timescale.median().item(), self.spread.sum(0).median().item()
        which = " that the types share" * (self.shared and self.rate.numel() > 1)
        if self.regimes is None:
            return (
                f"A hidden level{which} moves the background by about {spread:.0%}, over times of "
                f"about {timescale:.2g}."
            )
        return (
            f"A hidden level{which} switches between regimes that last about {timescale:.2g}. In "
            f"the highest, the background is {math.exp(spread):.2g} times that in the lowest."
        )


def _smooth(states: int, spread: Tensor, timescale: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Each state's logarithm and long-run share, ``[C, G]``, and the rates of moves between."""
    scores = torch.linspace(-REACH, REACH, states, dtype=torch.float64, device=spread.device)
    prior, apart = (-scores.square() / 2).softmax(0), scores[1] - scores[0]
    is_next = ((scores - scores[:, None]).abs() / apart).round() == 1
    rates = is_next * (prior / prior[:, None]).sqrt() / apart.square()
    return spread * scores, prior.expand(len(spread), -1), rates / timescale[..., None]


def _switching(spread: Tensor, timescale: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """As `_smooth`."""
    count = timescale.shape[1]
    rates = (1 - torch.eye(count).to(spread)) / (count - 1) / timescale[..., None]
    logs = torch.nn.functional.pad(spread.cumsum(1), (1, 0))
    return logs, timescale / timescale.sum(1, keepdim=True), rates
