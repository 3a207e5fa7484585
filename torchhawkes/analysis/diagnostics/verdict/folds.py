"""Scoring a story on the half of the events that it was not fitted to."""

import copy
from typing import NamedTuple

import numpy as np
import torch

from torchhawkes.analysis.diagnostics.verdict.drift import EVENTS_PER_STEP, gain_from_drift
from torchhawkes.core.checks import as_numpy
from torchhawkes.core.parameters import learned
from torchhawkes.data import Bins, Events
from torchhawkes.models import Hawkes, intensities
from torchhawkes.optim import Vector
from torchhawkes.trainers import Newton
from torchhawkes.trainers.many import quietly

ITERATIONS, TOLERANCE = 60, 1e-7  # of each fit. That is a hundredth of a nat, or less.
LEAST_LEVEL = 0.05  # of a type's mean, where its background has to explain every event


def refitted(model: Hawkes, events: Events | Bins) -> Hawkes:
    """A copy, after a brief fit by maximum likelihood."""
    if not learned(model):
        return model
    return quietly(model, events, Newton(None, ITERATIONS, TOLERANCE, progress=False)).model


def score(model: Hawkes, events: Events) -> float:
    """The log-likelihood without that of the marks, which most rivals do not score."""
    marks = intensities.log_marks(model, events).where(events.scored, 0.0).sum()
    return (model.log_likelihood(events) - marks).item()


class Half(NamedTuple):
    """The events to score, and the other half, which is for fitting."""

    scored: Events
    other: Events

    def fitted(self, model: Hawkes) -> Hawkes:
        """A background that changes, with no cycle, says nothing of other times. So it is held."""
        if model.baseline.num_levels > 1 and not model.baseline.is_cyclic:
            model = copy.deepcopy(model)
            for part in learned(model.baseline).values():
                part.raw.requires_grad_(False)
        return refitted(model, self.other)

    def score(self, model: Hawkes) -> float:
        return score(model, self.scored)

    def score_with_drift(self, model: Hawkes) -> float:
        own = intensities.response(model, self.scored)
        background, triggered = map(as_numpy, intensities.at_events(model, own))
        shares = background / (background + triggered).clip(min=1e-300)
        return self.score(model) + self._gain(
            model, as_numpy(model.baseline.on(self.scored).levels), shares
        )

    def scores_with_no_excitation(self, model: Hawkes) -> tuple[float, float]:
        """Of the model's baseline alone, raised to the other half's counts; and that with drift."""
        least = LEAST_LEVEL * model.baseline.typical() + 1e-100
        (others, theirs), (steps, own) = map(model.baseline.on, (self.other, self.scored))
        expected = others.exposure @ theirs.maximum(least)
        levels = as_numpy(own.maximum(least) * (self.other.counts + 0.5) / expected)
        score = (as_numpy(steps.counts) * np.log(levels)).sum()
        score -= as_numpy(steps.exposure) @ levels.sum(1)
        if model.space is not None:
            places = model.space.coordinates(self.scored)[self.scored.scored]
            score += model.space.background_at(places).log().sum().item()
        return score, score + self._gain(model, levels, np.ones(len(self.scored)))

    def _gain(self, model: Hawkes, levels: Vector, shares: Vector) -> float:
        events, steps = self.scored, model.baseline.steps(self.scored)
        times, shares = (own[as_numpy(events.scored)] for own in (as_numpy(events.times), shares))
        order = times.argsort(kind="stable")
        ends = np.append(times[order][EVENTS_PER_STEP - 1 :: EVENTS_PER_STEP], events.end)
        # The integral up to any time, over all the sequences, is linear between the pieces' edges.
        edges = as_numpy(torch.cat([steps.lefts, steps.rights]))
        rates = levels.sum(1)[as_numpy(steps.levels)]
        rising = edges.argsort(kind="stable")
        slopes = np.append(rates, -rates)[rising].cumsum()[:-1].clip(min=0)
        totals = np.append(0, (slopes * np.diff(edges[rising])).cumsum())
        exposures = np.diff(np.interp(ends, edges[rising], totals), prepend=0)
        return gain_from_drift(shares[order], exposures)


def halves(events: Events) -> list[Half]:
    """Cut at the median event. The first half is the second's history. Empty if one has none."""
    middle = events.times[events.scored].median().item()
    if not events.start < middle < events.end:
        return []
    first = events.window(events.start, middle)
    second = events.window(np.nextafter(middle, np.inf), events.end)
    if min(min(own.num_scored, own.duration) for own in (first, second)) <= 0:
        return []
    return [Half(first, second), Half(second, first)]
