"""Stretches with no events that are too long for chance, where recording may have stopped."""

import math

import numpy as np

from torchhawkes.core.checks import as_numpy
from torchhawkes.data import Events

LEAST_EVENTS = 30
NEAR = 50  # gaps on each side, which show the rate at the time
STANDOUT = 3.0  # times the longest gap that the others would lead one to expect


def long_silences(events: Events, most: int = 5) -> list[tuple[float, float]]:
    """The longest of them, as ``(start, end)`` in order. Sequences are pooled."""
    times = np.unique(np.append(as_numpy(events.times[events.scored]), [events.start, events.end]))
    if len(gaps := np.diff(times)) < LEAST_EVENTS:
        return []
    found = []
    for place in np.sort(np.argsort(-gaps)[:most]):
        # Clusters make most gaps short, so the tail is judged from its upper tenth.
        near = np.quantile(gaps[max(0, place - NEAR) : place + NEAR], 0.9)
        if gaps[place] > STANDOUT * near * math.log10(len(gaps)):
            found.append((times[place], times[place + 1]))
    return found
