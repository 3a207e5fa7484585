"""The small events that a catalogue misses just after a large one."""

import math
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.special import log_ndtr, ndtr

from torchhawkes.core.checks import Check, as_numpy, finite_number, optional, positive_number
from torchhawkes.core.parameters import Positive
from torchhawkes.core.parts import Natural, Part
from torchhawkes.data import Events
from torchhawkes.models.marks.exponential import Exponential
from torchhawkes.models.marks.magnitudes import GutenbergRichter, step_of
from torchhawkes.models.terms import Ages, Gain

LARGE = 0.5  # magnitudes above the least, from which an event hides others by default
DECADES, STEPS = 10, 8  # of the lag, and the steps in each
BELOW_DURATION = 1e-3  # where the steps begin, in a model that is built by hand
LOWEST = -10.0  # a threshold that hides nothing, in magnitudes above the least
LN10 = math.log(10)


class _Hiders(NamedTuple):
    """For some moments, ``[n, depth]`` each: the large events that no later one matches.

    Attributes:
        excess: Each one's magnitude, less that from which events count as large.
        logs: The decimal logarithm of its lag.
    """

    excess: Tensor
    logs: Tensor


class Detection(Part):
    r"""The probability that a catalogue holds an event, by its magnitude and the recent large ones.

    A large event hides smaller ones for a while, which biases the offset of Omori's law and the
    productivity. With this part the model describes the complete process, and scores the events
    that were seen, with their magnitudes. An event of magnitude m is seen with the probability

    .. math:: \Phi\left((m - \max_n [\mathrm{least} + m_n - \mathrm{large}
        - \mathrm{slope} \log_{10} ((t - t_n) / \mathrm{duration})]) / \mathrm{width}\right)

    over the earlier large events n. It moves in 8 steps for each tenfold lag. Missed events trigger
    others too, so each event that is seen also counts for those that were missed beside it.

    Args:
        duration: For how long an event of the magnitude ``large`` hides those of ``least``.
        slope: By how much the threshold falls for each tenfold lag.
        width: The range of magnitudes over which the probability rises.
        b: That of the complete catalogue. None leaves any of these four to the data.
        least: The catalogue's lower limit. By default its smallest magnitude, less half of any step
            to which they are rounded.
        large: The magnitude from which events hide others. By default ``least`` + 0.5.
        first: The lag at which the first step ends. By default the shortest after a large event.

    References:
        Helmstetter, Kagan and Jackson (2006), *Comparison of short-term and time-independent
        earthquake forecast models for southern California*. Mizrahi, Nandan and Wiemer (2021),
        *Embracing data incompleteness for better earthquake forecasting*.

    Example:
        >>> impact, hiding = th.marks.Exponential("mag", 3.0, 1.0), th.marks.Detection(duration=0.1)
        >>> model = th.Hawkes(1, impact=impact, detection=hiding)
        >>> quakes = th.Events([0.0, 0.01, 50.0], marks={"mag": [6.0, 3.5, 3.5]})
        >>> model.detection.probabilities(quakes).round(decimals=2).tolist()
        [1.0, 0.0, 1.0]
    """

    family = "detection"
    defining: ClassVar[tuple[str, ...]] = ("probabilities",)
    checks: ClassVar[dict[str, Check]] = {
        **dict.fromkeys(("least", "large"), optional(finite_number)),
        "first": optional(positive_number),
    }
    duration, slope, width, b = Natural(), Natural(), Natural(), Natural()
    _impact: list[Exponential]  # in a list, since it is the model's part and not this one's

    def __init__(
        self,
        duration: float | None = None,
        slope: float | None = None,
        width: float | None = None,
        b: float | None = None,
        least: float | None = None,
        large: float | None = None,
        first: float | None = None,
    ) -> None:
        super().__init__()
        number = optional(finite_number)
        self._duration = Positive("duration", number("duration", duration), 1e-3).describe(time=1)
        self._slope = Positive("slope", number("slope", slope), 1.0, limits=(0.1, 5.0))
        self._width = Positive("width", number("width", width), 0.2, limits=(0.02, 2.0))
        self._b = Positive("b", number("b", b), 1.0, limits=(0.1, 5.0))
        self.least, self.large, self.first = least, large, first

    def follow(self, impact: Any) -> None:
        """Note the model's effect of magnitudes, and agree with it on their law."""
        if (
            not isinstance(impact, Exponential)
            or impact.differs("excess", Exponential)
            or impact.is_surface
        ):
            raise ValueError("detection needs magnitudes. Pass impact=th.marks.Exponential('mag').")
        self._impact = [impact]
        if not self._b.is_set:
            marks, shares = impact.distribution()
            self._b.assign((1 / (LN10 * (marks @ shares - self._least()))).clamp(0.1, 5))
        elif impact.law is None and impact.rate is None:
            self._pass_on(self._least(), 0.0, self._least() + 9 / self.b.item())

    def probabilities(self, events: Events) -> Tensor:
        """Compute the probability with which each of ``events`` was seen, as ``[N]``."""
        return self._log_probabilities(events).exp()

    def gain(self, events: Events) -> Gain:
        """The share of all events that are seen."""
        ages, hiders = events.remember("hidden steps", self._key(), lambda: self._cut(events))
        seen = (self._log_seen(own) for own in (self._thresholds(hiders), self._at_events(events)))
        return Gain(ages, *(own.exp().to(self.b) for own in seen))

    def log_densities(self, events: Events) -> Tensor:
        """``[N]``, of each event's magnitude, given that it was seen at its time."""
        rate = LN10 * self.b.double()
        whole = rate.log() - rate * self._excess(events) + self._log_probabilities(events)
        return (whole - self._log_seen(self._at_events(events))).to(self.b)

    def missed(self, events: Events) -> Tensor:
        """``[N]``, the sum of κ over the missed events that each event stands for."""
        impact, thresholds = self._impact[0], self._at_events(events)
        rate, width = LN10 * self.b.double(), self.width.double()
        net = rate - impact.slope
        net = net.where(net.abs() > 1e-5, 1e-5)
        tilted = (net * width).square() / 2 - net * thresholds
        tilted = (tilted + log_ndtr(thresholds / width - net * width)).exp()
        mass = (rate / net * (ndtr(thresholds / width) - tilted)).clamp(min=0)
        smallest = impact(thresholds.new_tensor([self._least()]))
        return (mass * (-self._log_seen(thresholds)).exp()).to(self.b) * smallest

    def reach(self) -> float:
        """The lag after which nothing is hidden."""
        return self._edges()[-1].item()

    def start(self, events: Events) -> None:
        """Prepare for a fit. The duration starts where the magnitudes are likeliest."""
        marks = np.sort(as_numpy(self._impact[0].column(events)))
        if self.least is None:
            self.least = min(marks[0] - step_of(marks) / 2, self._least())
        self.large = self._large()
        lags = as_numpy(events.times - events.times[self._latest(events)])
        if not len(lags := lags[as_numpy(self._latest(events) >= 0)]):
            raise ValueError(
                f"No event follows one of magnitude {self.large:.3g} or more, so none was hidden. "
                "Leave out detection, or lower its large."
            )
        if self.first is None:
            shortest = max(lags.min() * 0.999, events.span * 10.0**-DECADES)
            self.first = self._edges()[0].item() if self._duration.is_set else shortest
        self._b.start((1 / (LN10 * self._excess(events).mean())).clamp(0.1, 5))
        ladder = np.geomspace(self.first / 100, events.span, 25)
        best = (
            max(ladder, key=lambda own: self._tried(own, events))
            if not self._duration.is_set
            else 0
        )
        self._duration.start(self.duration.new_tensor(best))
        self._duration.limits = (min(ladder[0], self.duration.item()), math.inf)
        for own in (self._slope, self._width):
            own.start(own())
        self.conclude(events)

    def conclude(self, events: Events) -> None:
        """Give the impact the law of the complete catalogue's magnitudes."""
        marks, known = as_numpy(self._impact[0].column(events)), self._impact[0].gutenberg_richter
        step = step_of(marks)
        self._pass_on(self._least() + step / 2, step, known.maximum if known else marks.max())

    def summary(self) -> str:
        """How long large events hide others, in a sentence."""
        slope = self.slope.item()
        hidden = self.duration.item() * 10 ** ((self._least() + 3 - self._large()) / slope)
        return (
            f"An event of magnitude {self._least() + 3:.2g} hides the smallest ones for a time of "
            f"about {hidden:.2g}, and one of {self._least() + 4:.2g} for "
            f"{10 ** (1 / slope):.2g} times as long."
        )

    def _pass_on(self, low: float, step: float, maximum: float) -> None:
        law = GutenbergRichter(self.b.item(), float(max(low, maximum)), low, step)
        self._impact[0].gutenberg_richter, self._impact[0].law = law, law.table(np.empty(0))

    def _tried(self, duration: float, events: Events) -> float:
        self._duration.assign(self.duration.new_tensor(duration))
        return self.log_densities(events)[events.scored].sum().item()

    def _least(self) -> float:
        return self._impact[0].origin() if self.least is None else self.least

    def _large(self) -> float:
        return self._least() + LARGE if self.large is None else self.large

    def _edges(self) -> Tensor:
        first = self.first or BELOW_DURATION * self.duration.item()
        return first * torch.logspace(0, DECADES, DECADES * STEPS + 1, dtype=torch.float64)

    def _key(self) -> tuple[Any, ...]:
        return self._impact[0].name, self._large(), self.reach()

    def _excess(self, events: Events) -> Tensor:
        return self._impact[0].column(events) - self._least()

    def _log_probabilities(self, events: Events) -> Tensor:
        return log_ndtr((self._excess(events) - self._at_events(events)) / self.width)

    def _log_seen(self, thresholds: Tensor) -> Tensor:
        """Of the mean probability over Gutenberg and Richter's law."""
        rate, width = LN10 * self.b.double(), self.width.double()
        tail = (rate * width).square() / 2 - rate * thresholds
        tail = tail + log_ndtr(thresholds / width - rate * width)
        return log_ndtr(-thresholds / width).logaddexp(tail)

    def _thresholds(self, hiders: _Hiders) -> Tensor:
        """The magnitude at which half of the events are seen, less the least."""
        each = hiders.excess - self.slope * (hiders.logs - self.duration.log10())
        return each.amax(1).clamp(min=LOWEST)

    def _at_events(self, events: Events) -> Tensor:
        def build() -> _Hiders:
            latest = self._latest(events)
            lags = (events.times - events.times[latest]).where(latest >= 0, torch.inf)
            return self._hiders(events, latest, torch.searchsorted(self._edges().to(lags), lags))

        return self._thresholds(events.remember("hiders", self._key(), build))

    def _latest(self, events: Events) -> Tensor:
        """For each event, the last large one strictly before it in its sequence, or else -1."""
        is_large = self._impact[0].column(events) >= self._large() - 1e-9
        index = torch.arange(len(events), device=events.device).where(is_large, -1)
        latest = torch.cat([index.new_full((1,), -1), index]).cummax(0).values[events.first_tied]
        return latest.where(latest >= events.per_event(events.offsets[:-1]), -1)

    def _cut(self, events: Events) -> tuple[Ages, _Hiders]:
        large = (self._impact[0].column(events) >= self._large() - 1e-9).nonzero()[:, 0]
        rows = torch.arange(events.num_types, device=events.device).repeat_interleave(len(large))
        edges = self._edges().to(events.device).expand(events.num_types, -1)
        ages = Ages(events, large.repeat(events.num_types), rows, edges)
        return ages, self._hiders(events, ages.origins, ages.steps)

    def _hiders(self, events: Events, latest: Tensor, steps: Tensor) -> _Hiders:
        """In the middle of these steps after the ``latest`` large events."""
        marks, edges = self._impact[0].column(events), self._edges().to(events.device)
        larger = torch.from_numpy(_last_larger(events, as_numpy(marks), self._large() - 1e-9))
        middles = torch.cat([edges, edges[-1:]])[steps] * 10 ** (-0.5 / STEPS)
        chain = [latest.where(steps < len(edges), -1)]
        while (earlier := larger.to(latest)[chain[-1]]).ge(0).any():
            chain.append(earlier)
        index = torch.stack(chain, 1)
        marks, times = (torch.cat([own, own.new_zeros(1)])[index] for own in (marks, events.times))
        lags = (times[:, :1] - times).where(index >= 0, 0.0) + middles[:, None]
        return _Hiders((marks - self._large()).where(index >= 0, -1e3), lags.log10())


def _last_larger(events: Events, marks: Any, least: float) -> Any:
    """For each large event, the last larger one before it in its sequence. All others have -1."""
    found, stack, ids = np.full(len(marks) + 1, -1), list[int](), as_numpy(events.sequence_ids)
    for n in np.flatnonzero(marks >= least).tolist():
        while stack and (marks[stack[-1]] <= marks[n] or ids[stack[-1]] != ids[n]):
            stack.pop()
        found[n] = stack[-1] if stack else -1
        stack.append(n)
    return found
