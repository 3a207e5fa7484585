"""Stretches with no events that are too long for chance, where recording may have stopped."""

import math

import numpy as np

from torchhawkes.checks import as_numpy
from torchhawkes.data import Events

LEAST_EVENTS = 30
STANDOUT = 3.0  # times the longest gap that the others would lead one to expect


def long_silences(events: Events, most: int = 5) -> list[tuple[float, float]]:
    """The longest of them, as ``(start, end)`` in order. Sequences are pooled."""
    times = np.unique(np.append(as_numpy(events.times[events.scored]), [events.start, events.end]))
    if len(gaps := np.diff(times)) < LEAST_EVENTS:
        return []
    # Clusters make most gaps short, so the tail is judged from its upper tenth.
    usual = np.quantile(gaps, 0.9) * math.log(len(gaps)) / math.log(10)
    longest = np.sort(np.argsort(-gaps)[:most])
    return [(times[n], times[n + 1]) for n in longest if gaps[n] > STANDOUT * usual]
