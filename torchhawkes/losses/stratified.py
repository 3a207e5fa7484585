"""The stratified estimate of the least-squares error (Cartea, Cohen and Labyad, 2021)."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchhawkes.checks import finite_number, whole_number
from torchhawkes.data import Events
from torchhawkes.kernels.overlaps import Rule
from torchhawkes.losses import strata
from torchhawkes.losses.allocation import Allocation
from torchhawkes.losses.exact import LeastSquares
from torchhawkes.losses.strata import PairStrata, Sample, SingleStrata
from torchhawkes.models import Hawkes
from torchhawkes.models.responses.window import Response, between, sampled_sum
from torchhawkes.ops import Pairs

# An overlap with no closed form, or one with too many terms, is sampled at a few points too.
POINTS_PER_PAIR = 4
MAX_CLOSED_COMPONENTS = 12


class Minibatch(NamedTuple):
    """One stratified sample of the single events and one of the pairs."""

    singles: Sample
    doubles: Sample
    generator: torch.Generator  # for whatever else the model needs drawn


class StratifiedLSE(LeastSquares):
    """A fresh unbiased estimate of `LSE`, and so of its gradient, at every call.

    The first call on some events indexes them; after that a call's cost does not grow with N.
    Marks or a changing baseline add one cheap pass over the events.

    Args:
        seed: The same seed gives the same series of estimates.
        samples: Pairs of events drawn in a call.
        rounds: A call draws its pairs in this many rounds, and adapts the allocation after each.
        max_lag: Index lags up to this share the samples adaptively. Longer ones are the
            remainder, which has a small fixed share.
        tail: The sums over single events take this many events nearest an edge exactly.
        smoothing: The weight of the newest round in the allocation's moving average.
    """

    is_random = True

    def __init__(
        self,
        seed: int = 0,
        samples: int = 32_768,
        rounds: int = 1,
        max_lag: int = 4096,
        tail: int = 1024,
        smoothing: float = 0.1,
    ) -> None:
        super().__init__()
        self.seed, self.rounds = whole_number("seed", seed, 0), whole_number("rounds", rounds)
        self.samples = whole_number("samples", samples, least=self.rounds)
        self.max_lag, self.tail = whole_number("max_lag", max_lag), whole_number("tail", tail, 0)
        self.smoothing = finite_number("smoothing", smoothing)
        if not 0 <= smoothing <= 1:
            raise ValueError(f"smoothing={smoothing} must lie between 0 and 1.")
        self._sampler: Sampler | None = None
        self._num_calls = 0

    def total(self, model: Hawkes, events: Events) -> Tensor:
        if not len(events):
            return self.baseline_total(model.baseline, model.baseline.levels(), events)
        if self._sampler is None or self._sampler.events is not events:
            self._num_calls += 1  # other events, or the same ones again, get other draws
            self._sampler = Sampler(self, events, stream=self._num_calls - 1)
        return self._sampler.total(model, self._sampler.draw())

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name[0] != "_" and name != "training":  # the sampler was built from the settings
            self._sampler = None

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_sampler": None}  # it holds the events


class Sampler:
    """Draws minibatches from ``events`` with the settings of ``loss``, and evaluates them.

    Args:
        stream: Samplers with different streams, one for each process say, draw independently.
    """

    def __init__(self, loss: StratifiedLSE, events: Events, stream: int = 0) -> None:
        self.events, self.rounds, self.key = events, loss.rounds, (loss.seed, stream)
        self.singles = SingleStrata(events, loss.tail)
        self.doubles = PairStrata(events, loss.max_lag)
        self.allocation = Allocation(self.doubles, loss.samples // loss.rounds, loss.smoothing)
        self.num_draws = 0

    def draw(self) -> Minibatch:
        """The next minibatch. Its randomness depends on the seed and its number alone."""
        seed = np.random.SeedSequence((*self.key, self.num_draws)).generate_state(1, np.uint64)
        generator = torch.Generator(self.events.device).manual_seed(int(seed[0]))
        self.num_draws += 1
        doubles = self.doubles.draw(self.allocation.expected(), self.allocation.budget, generator)
        return Minibatch(self.singles.draw(generator), doubles, generator)

    def total(self, model: Hawkes, batch: Minibatch) -> Tensor:
        """An estimate of T times the LSE, from ``batch`` and any further rounds."""
        baseline = model.baseline
        levels = model.baseline.levels()
        response = model.response(self.events)
        doubles = self._double_sum(response, batch)
        for _ in range(1, self.rounds):
            doubles = doubles + self._double_sum(response, self.draw())
        total = LeastSquares.baseline_total(baseline, levels, self.events)

        singles, weights = self._with_far_events(batch.singles, response)
        terms = response.own_overlap_at(singles)
        if baseline.num_levels == 1 and response.strengths is None:
            terms = terms + 2 * between(response.survival(levels[0]), singles)
        else:
            total = total + LeastSquares.mixed_total(baseline, levels, response)
        return total + (terms.double() @ weights + 2 * doubles / self.rounds).to(total.dtype)

    def _double_sum(self, response: Response, batch: Minibatch) -> Tensor:
        sample, pairs, rule = batch.doubles, batch.doubles.pairs, None
        if response.kernel.components > MAX_CLOSED_COMPONENTS or response.overlap is None:
            offsets = strata.uniform(len(pairs.lags), batch.generator)[:, None]
            noise = (
                offsets + torch.arange(POINTS_PER_PAIR, device=offsets.device)
            ) / POINTS_PER_PAIR
            rule = Rule.random(pairs, response.knots, response.kernel, noise)
        overlaps = response.overlap_at(pairs, rule)
        excites = (pairs.lags > 0) & (pairs.lows == 0)  # not tied, not history
        excited = sampled_sum(response.density(), pairs) * excites
        if (strengths := response.strengths) is None:
            terms = overlaps - excited
        else:
            terms = (overlaps * strengths[sample.later] - excited) * strengths[sample.earlier]
        self.allocation.update(sample, terms)
        return terms.double() @ sample.weights

    def _with_far_events(self, sample: Sample, response: Response) -> tuple[Pairs, Tensor]:
        """The sampled events, and for each type one far from the edges that makes its count exact.

        So the sample only has to estimate what the edges change.
        """
        singles, weights, counts = sample.pairs, sample.weights, response.counts(power=2)
        if response.strengths is not None:
            weights = weights * response.strengths[sample.later].square()
        missing = counts.double().index_add(0, singles.rows, -weights * (singles.lows == 0))
        types, zeros = torch.arange(len(counts), device=counts.device), torch.zeros_like(missing)
        far = Pairs(zeros, zeros, zeros + response.window.clamp(max=self.events.span), types, types)
        joined = Pairs(*(torch.cat(fields) for fields in zip(singles, far, strict=True)))
        return joined, torch.cat([weights, missing])
