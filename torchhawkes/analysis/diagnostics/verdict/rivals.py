"""Other stories of the same events, each compared with the model out of sample.

- No excitation. The model's own baseline, raised to account for every event.
- A changing baseline, with and without excitation. A hidden factor on the baseline, which wanders,
  jumps or returns to its mean. A filter predicts it every five events, from earlier ones alone.
- Sequences that differ. No excitation, and a random factor on each sequence's rate, with a gamma
  law. It is tried for five or more sequences whose counts vary more than Poisson's, and then
  `BySequence` is tried with excitation too.
- Regimes. No excitation, and a hidden level that all types share, which switches between two.
- A common cause. No excitation, and unseen events that set off several types. It is tried for a
  steady baseline with edges between types.
- Renewal. No excitation, and a rate that depends on the time since the type's own last event.
- A periodic baseline, with and without excitation. Twelve steps, tried if a period stands out in
  the spectrum and repeats at least four times.
- Another tail. One more exponential, a power law, and a gamma or Gaussian kernel. They are left out
  if no excitation is needed. The last is also left out if the model's response spans over 200
  events.

Some things cannot be fitted to half of the time. The period is found on all the events, and a
baseline that changes with no cycle keeps its rates from the whole fit. A half may also be too short
to fit the model well. So the model never scores below its log-likelihood on all the events, less
1.5 nats for each parameter. A spline with no excitation is scored in that way too, and stands in
for the filter where it does better. So are the sequences.

Weak excitation is much like regimes, a common cause and renewal, so a short record often cannot
tell them apart. They are compared by the AIC, since a larger discount would favour their few
parameters. The verdict names one that does as well, and blames the model only if it does better.

Sequences are taken to share one drift. For a model that is not linear, the changing baseline is
tried without excitation only.
"""

import contextlib
import math
from collections.abc import Iterator
from typing import NamedTuple

from torchhawkes.analysis.diagnostics.verdict import candidates, drift, folds
from torchhawkes.analysis.diagnostics.verdict.candidates import Change
from torchhawkes.analysis.diagnostics.verdict.heterogeneity import with_differing_rates
from torchhawkes.core.checks import OutOfRange, as_numpy, unless_refused
from torchhawkes.core.parameters import learned
from torchhawkes.data import Events
from torchhawkes.losses.penalties import Penalty
from torchhawkes.models import Hawkes, costs
from torchhawkes.models.starts.values import median_lag
from torchhawkes.trainers import Newton
from torchhawkes.trainers.capabilities import features

MARGIN = 6.0  # nats. Two stories that are closer than this explain the events about as well.
MAX_EVENTS = 50_000  # that are scored, and as many again for their history
MAX_PARAMETERS, MAX_WORK = 500, 1e6  # for refits; the second is `costs.work` times the types
OPTIMISM = 1.5  # nats for each parameter, by which fits to halves usually score below the whole
FEWEST_SEQUENCES = 5  # whose rates may differ
DIFFERING = "a rate that differs between sequences with no excitation"
MOST_SHARING = 20  # types, for which a hidden level is tried
COMMON_CAUSE = "a hidden common cause with no excitation"
STEADY = "a steady background with no excitation"


class Rival(NamedTuple):
    """Another story of the events.

    Attributes:
        gain: Its log-likelihood less the model's, in nats, on events that neither was fitted to.
        excites: Whether events trigger others in it.
        change: The model to fit if it is right.
        fitted: With another baseline and excitation, that model's fit to all the events.
        is_lookalike: Whether weak excitation is much like it.
    """

    name: str
    gain: float
    excites: bool
    change: Change | None = None
    fitted: Hawkes | None = None
    is_lookalike: bool = False

    @property
    def is_better(self) -> bool:
        return self.gain > MARGIN

    @property
    def is_as_good(self) -> bool:
        return self.gain > -MARGIN

    @property
    def casts_doubt(self) -> bool:
        """Whether it explains the events well enough with no excitation."""
        return not self.excites and self.gain > (MARGIN if self.is_lookalike else -MARGIN)


def latest(events: Events) -> Events:
    """The events within the budget: the last sequences if there are many, else the latest."""
    if events.num_scored <= MAX_EVENTS and len(events) <= 2 * MAX_EVENTS:
        return events
    fitting = (len(events) - events.offsets[:-1] <= MAX_EVENTS).nonzero()[:, 0]
    if len(fitting) and len(events) - events.offsets[fitting[0]] > MAX_EVENTS / 2:
        return events.select(fitting)
    times = events.times.sort().values
    own = events.window(times[-MAX_EVENTS].item(), events.end)
    return own.keep(own.times >= times[-min(len(times), 2 * MAX_EVENTS)])


def can_refit(model: Hawkes, events: Events) -> bool:
    """Whether a dozen fits of this model and of its like are within the budget."""
    kernel, count = model.kernel, sum(part.raw.numel() for part in learned(model).values())
    return (
        not Newton.objection(features(model, Penalty()))
        and model.adjacency.is_direct
        and kernel.basis != "hats"
        and count <= MAX_PARAMETERS
        and costs.work(model, events) * model.num_types <= MAX_WORK
    )


class Contest:
    """A model against its rivals. Each is fitted to one half of the time, and scored on the other.

    Attributes:
        refits: False if that would cost too much. The model then keeps its values, which favours
            it, and meets only the rivals that need no fit.
        score: The model's. Where a half is too short to fit it well, no rival is to win by that,
            so it is at least the log-likelihood of all the events less 1.5 for each parameter.
    """

    def __init__(self, model: Hawkes, events: Events) -> None:
        self.model, self.events, self.halves = model, events, folds.halves(events)
        self.refits = bool(self.halves) and can_refit(model, events)
        self.own = [half.fitted(model) if self.refits else model for half in self.halves]
        self.score = sum(half.score(own) for half, own in zip(self.halves, self.own, strict=True))
        if self.refits:
            self.score = max(self.score, self._discounted(model))

    def rivals(self) -> list[Rival]:
        if not (self.halves and math.isfinite(self.score)):
            return []
        found = [*self._with_no_excitation(), *self._with_differing_rates(), *self._with_drift()]
        if self.refits:
            found += [*self._with_a_cycle(), *self._lookalikes()]
            # A kernel that mimics a trend is slow to fit, and its tail means nothing.
            if not any(rival.casts_doubt and not rival.is_lookalike for rival in found):
                found += self._with_other_tails()
        return found

    def _with_no_excitation(self) -> Iterator[Rival]:
        pairs = zip(self.halves, self.own, strict=True)
        steady, moving = zip(
            *(half.scores_with_no_excitation(own) for half, own in pairs), strict=True
        )
        name = STEADY if self.model.baseline.is_steady else "its baseline with no excitation"
        yield Rival(name, sum(steady) - self.score, False)
        gain = sum(moving) - self.score
        # The filter pays for following a smooth drift, which a slow kernel can mimic for less.
        if self.refits and -10 * MARGIN < gain < MARGIN:
            spline = folds.refitted(candidates.smooth_alone(self.model), self.events)
            gain = max(gain, self._discounted(spline) - self.score)
        yield Rival("a changing baseline with no excitation", gain, False)

    def _with_differing_rates(self) -> Iterator[Rival]:
        model, events = self.model, self.events
        if events.num_sequences < FEWEST_SEQUENCES or not self._takes_a_level():
            return
        score, gain, spread = with_differing_rates(model, events)
        if gain <= MARGIN:
            return
        score -= OPTIMISM * (1 + model.baseline.num_rates * model.num_types)
        change = candidates.by_sequence(model, spread)
        yield Rival(DIFFERING, score - self.score, False, change)
        if self.refits and model.num_types <= MOST_SHARING:
            fitted = folds.refitted(change.model, events)
            name = "a rate that differs between sequences with excitation"
            yield Rival(name, self._discounted(fitted) - self.score, True, change, fitted)

    def _takes_a_level(self) -> bool:
        """Whether the model's baseline has no hidden level yet, and is of the times alone."""
        model = self.model
        return not (model.space or model.baseline.has_roots or model.baseline.hidden)

    def _lookalikes(self) -> Iterator[Rival]:
        model, events, changes = self.model, self.events, dict[str, Change]()
        if not (self._takes_a_level() and model.num_types <= MOST_SHARING):
            return
        own = max(self.score, self._discounted(model, 1))
        changes["a background that switches between regimes"] = candidates.switching(model)
        if not (model.gains() or model.adjacency.varies_by):
            changes["a renewal process"] = candidates.recovering(model)
        for name, change in changes.items():
            with unless_refused():  # some type has too few events
                fitted = folds.refitted(candidates.unexcited(change.model), events)
                gain = self._discounted(fitted, 1) - own
                yield Rival(f"{name} with no excitation", gain, False, change, None, True)
        across = model.branching_matrix().clone().fill_diagonal_(0)
        if model.baseline.is_steady and across.max() > 0:
            from torchhawkes.analysis.diagnostics.verdict.common_cause import best_fit

            score, freedom = best_fit(events, median_lag(model.kernel, events.span) / math.log(2))
            yield Rival(COMMON_CAUSE, score - freedom - own, False, is_lookalike=True)

    def _discounted(self, model: Hawkes, optimism: float = OPTIMISM) -> float:
        """The log-likelihood to expect out of sample, for a fit to all the events."""
        return folds.score(model, self.events) - optimism * model.degrees_of_freedom()

    def _with_drift(self) -> Iterator[Rival]:
        if not self.model.is_linear:
            return
        change, fitted, bases = None, None, self.own
        if self.model.baseline.is_steady:
            change = candidates.drifting(self.model)
        if change and self.refits:
            fitted = folds.refitted(change.model, self.events)
            if fitted.baseline.num_rates > 1:
                bases = [
                    candidates.levelled(half.fitted(fitted), half.other) for half in self.halves
                ]
        score = sum(
            half.score_with_drift(own) for half, own in zip(self.halves, bases, strict=True)
        )
        yield Rival("a changing baseline with excitation", score - self.score, True, change, fitted)

    def _with_a_cycle(self) -> Iterator[Rival]:
        events = self.events
        times = as_numpy(events.times[events.scored])
        if self.model.baseline.is_cyclic or not (
            period := drift.strongest_period(times, events.start, events.end)
        ):
            return
        change = candidates.cyclic(self.model, period)
        name = f"a baseline with a period of {period:.15g}"
        fitted = folds.refitted(change.model, events)
        pairs = [(half, half.fitted(fitted)) for half in self.halves]
        alone = sum(half.scores_with_no_excitation(own)[0] for half, own in pairs)
        yield Rival(f"{name} and no excitation", alone - self.score, False)
        score = sum(half.score(own) for half, own in pairs)
        yield Rival(f"{name} and excitation", score - self.score, True, change, fitted)

    def _with_other_tails(self) -> Iterator[Rival]:
        for name, change in candidates.other_tails(self.model, self.events).items():
            with contextlib.suppress(OutOfRange):  # the family has no start that suits the events
                first = self.halves[0].fitted(change.model)
                scores = (
                    self.halves[0].score(first),
                    self.halves[1].score(self.halves[1].fitted(first)),
                )
                yield Rival(name, sum(scores) - self.score, True, change)
