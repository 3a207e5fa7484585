"""The stratified estimate of the negative log-likelihood.

A sampled event's intensity is not itself sampled, since its logarithm would then be biased. From
one call to the next, each draw moves on within its slice by the golden ratio.
"""

import math
import warnings
from typing import Any

import torch
from torch import Tensor

from torchhawkes.core.checks import optional, whole_number
from torchhawkes.data import Data, Events, Totals
from torchhawkes.losses.exact import NLL, Loss
from torchhawkes.losses.stratified import singles
from torchhawkes.losses.stratified.base import Sampler, Stratified, is_plain
from torchhawkes.models import Hawkes, intensities
from torchhawkes.ops import Queries, Slices

LEAST_SAMPLES, MOST_SAMPLES, PAIRS_IN_A_STEP = 1024, 8192, 2**21  # if left to the data
LONG_MEMORY = 2000  # earlier events within the kernel's window, on average
PAIRS_IN_A_SCAN = 20  # that cost as much as one event of a scan, roughly


class StratifiedNLL(Stratified):
    r"""A fresh unbiased estimate of `NLL`, and so of its gradient, at every call.

    .. math:: \left(\sum_i \int \lambda_i - \sum_{n \in S} w_n \log \lambda(t_n)\right) / N

    The scored events of each type are cut into slices of time. The sample :math:`S` takes one event
    from each slice, and :math:`w_n` is the slice's size. Each sampled event's intensity is summed
    over the kernel's whole window, which leaves out less than 1e-15 of the kernel's mass. The
    compensator is estimated from a second sample. Successive calls move evenly through each slice,
    so their errors cancel sooner than those of independent samples would.

    The first call on some events indexes them. After that a call costs ``samples`` times the number
    of events in the window, whatever N is. If that number is over 2,000, it warns, and makes an
    exact pass instead where a scan makes that cheaper. With states, R(t), a root's weight or space,
    the compensator is exact, and adds one cheap pass over the events.

    Args:
        seed: The same seed gives the same series of estimates.
        samples: Events drawn in a call. By default there are 1,024 to 8,192: as many as look back
            on about two million events in all. Data with no more events than that is taken whole.
        tail: The compensator takes this many events nearest to a window's edge exactly.

    Example:
        >>> model = th.Hawkes(1, baseline=1.0, adjacency=0.5)
        >>> events = model.simulate(50_000)
        >>> exact = th.losses.NLL()(model, events)
        >>> abs(th.losses.StratifiedNLL()(model, events) - exact).item() < 0.02
        True
    """

    def __init__(self, seed: int = 0, samples: int | None = None, tail: int = 1024) -> None:
        super().__init__(seed, tail)
        self.samples = optional(whole_number)("samples", samples)

    def exact(self) -> Loss:
        return NLL()

    def sampler(self, events: Events, stream: int = 0) -> "EventSampler":
        return EventSampler(self, events, stream)

    def size(self, events: Data | Totals) -> float:
        return max(1, events.num_scored)

    def check(self, model: Hawkes) -> None:
        super().check(model)
        unserved = {
            "a link": model.link,
            "a hidden level, recovery or detection": not model.is_linear,
            "an RKHS of marks or of space": model.surface,
            "its own log_likelihood": type(model).log_likelihood is not Hawkes.log_likelihood,
        }
        for words, holds in unserved.items():
            if holds:
                raise ValueError(
                    f"The stratified likelihood does not serve a model with {words}. Use the "
                    "exact one: th.losses.NLL(), or loss=nll."
                )


class EventSampler(Sampler):
    """Estimates N times the NLL.

    Attributes:
        samples: As in the loss. If left to the data, the first model that it meets settles it.
        is_exact: Whether a call makes a whole pass, because that costs less than a sample.
    """

    def __init__(self, loss: StratifiedNLL, events: Events, stream: int) -> None:
        super().__init__(loss, events, stream)
        self.samples, self.every = loss.samples, Queries.of(events)
        self.size, self.is_exact, self._has_warned = len(events), False, False
        self._cut: tuple[int, Slices] | None = None

    def prepare(self, model: Hawkes, window: Tensor) -> None:
        super().prepare(model, window)
        count, seen = self.events.num_scored, self._memory(window.max().item())
        if self.samples is None:
            wanted = 2 ** round(math.log2(PAIRS_IN_A_STEP / max(seen, 1)))
            self.samples = min(max(wanted, LEAST_SAMPLES), MOST_SAMPLES)
        self.is_exact = count <= self.samples
        if not self.is_exact and seen > LONG_MEMORY:
            members = (member for member, _ in model.kernel.runs())
            scans = any(own.offers("decays") or own.offers("expansion") for own in members)
            self.is_exact = scans and seen * self.samples > PAIRS_IN_A_SCAN * count
            self._warn_of_memory(seen)
        if not self.is_exact and (self._cut is None or self._cut[0] != self.samples):
            self._cut = (self.samples, singles.by_type(self.events, self.samples))
        self.size = len(self.events) if self.is_exact else len(self.slices.sizes)

    @property
    def layout(self) -> tuple[Any, ...]:
        return *super().layout, self.is_exact, self.samples

    @property
    def slices(self) -> Slices:
        assert self._cut is not None
        return self._cut[1]

    def state_dict(self) -> dict[str, Any]:
        return {**super().state_dict(), "samples": self.samples, "warned": self._has_warned}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self.samples = self.samples or state.get("samples")
        self._has_warned |= state.get("warned", False)

    def estimate(self, model: Hawkes) -> Tensor:
        if self.is_exact:
            return -model.log_likelihood(self.events)
        for_edges, for_events = self.noise(len(self.slices.sizes), rotating=True)
        events, baseline, impact = self.events, model.baseline, model.impact
        index = self.slices.draw(for_events)
        if not is_plain(model):
            own = intensities.response(model, events)
            logs = intensities.at_sample(model, own, index).double().log() @ self.slices.sizes
            return intensities.integral(model, own) - logs.to(model.dtype)
        response, (steps, levels) = self.response(model), baseline.on(events)

        sources = None if impact is None else impact.sources(events)
        triggered = response.window_sum(response.density(), self._queries(index), sources)
        background = levels.flatten().double().index_select(0, steps.cells.index_select(0, index))
        logs = (background + triggered).log() @ self.slices.sizes

        listed = self.listed(for_edges)
        beyond = self.survivals(response, None, listed.pairs)
        beyond = beyond if impact is None else beyond * impact.of_sample(events, listed.earlier)
        children = -(beyond.double() @ listed.factors[0])
        return (steps.exposure @ levels.double().sum(1) + children - logs).to(levels.dtype)

    def _queries(self, index: Tensor) -> Queries:
        return Queries(*(field.index_select(0, index) for field in self.every))

    def _memory(self, window: float) -> float:
        """How many earlier events lie within the kernel's window of an event, on average."""
        events, step = self.events, max(1, len(self.events) // LEAST_SAMPLES)
        queries = self._queries(torch.arange(0, len(events), step, device=events.device))
        firsts = events.locate(queries.times - window, queries.sequences)
        return (queries.stops - firsts).double().mean().item()

    def _warn_of_memory(self, seen: float) -> None:
        if self._has_warned:
            return
        self._has_warned = True
        instead = "makes an exact pass, which costs less" if self.is_exact else "is slow"
        warnings.warn(
            f"The kernel reaches back over {seen:,.0f} events on average, which is too many for a "
            f"step of the stratified likelihood to be cheap. Each step {instead}. Give the kernel "
            "a cutoff, or use StratifiedLSE, whose cost does not depend on the kernel's reach.",
            stacklevel=2,
        )
