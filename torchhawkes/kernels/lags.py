"""What the lags between events suggest about a kernel's shape."""

import math

import numpy as np
from numpy.typing import NDArray

from torchhawkes.data import Events

REACH = 512  # how many events back the lags are taken
BINS = 2048


def lag_range(events: Events) -> tuple[float, float]:
    """The shortest and the longest time scale worth trying. The second is the longer."""
    gaps = _lags(events, 1)
    span = (events.ends - events.starts).max().item()
    if not len(gaps):
        return span / 10, span
    shortest = min(float(np.quantile(gaps, 0.01)), span / 10)
    longest = min(span / 2, 10 * REACH * float(gaps.mean()))
    return shortest, max(longest, 3 * shortest)


def crowded_intervals(events: Events, count: int) -> list[tuple[float, float]]:
    """Intervals of lags, as ``(low, width)``, that hold more pairs than chance would put there.

    For each width on a doubling ladder, these are the best ``count`` that do not overlap.
    """
    shortest, longest = lag_range(events)
    longest = max(min(longest, REACH * events.duration / max(1, len(events))), 3 * shortest)
    edges = np.geomspace(shortest, 2 * longest, BINS)
    per_log = (BINS - 1) / math.log(edges[-1] / edges[0])
    histogram = np.zeros(BINS + 1)
    for back in range(1, min(REACH, int(events.offsets.diff().max()) - 1) + 1):
        bins = np.ceil(np.log(_lags(events, back) / shortest) * per_log)
        histogram += np.bincount(bins.clip(0, BINS).astype(np.intp), minlength=BINS + 1)
    edges, below = np.append(0, edges), np.append(0, histogram[:-1].cumsum())

    intervals = []
    for width in shortest * 2.0 ** np.arange(math.ceil(math.log2(longest / shortest))):
        lows = edges[np.append(np.diff(edges) <= width, False)]
        pairs = np.interp(lows + width, edges, below) - np.interp(lows, edges, below)
        for _ in range(count):
            best = np.argmax(pairs)
            intervals.append((float(lows[best]), float(width)))
            pairs[np.abs(lows - lows[best]) < width] = -1
    return list(dict.fromkeys(intervals))


def _lags(events: Events, back: int) -> NDArray[np.float64]:
    """The positive lags between events that are ``back`` places apart in one sequence."""
    times, sequences = events.times.cpu().numpy(), events.sequence_ids.cpu().numpy()
    lags = times[back:] - times[:-back]
    return lags[(lags > 0) & (sequences[back:] == sequences[:-back])]
