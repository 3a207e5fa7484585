"""Times that lie on a grid, because a clock or a person has rounded them."""

import math
from fractions import Fraction
from typing import Any

import numpy as np

from torchhawkes.core.checks import finite_number

# A time's rounding error, as a share of it. What is this near to an edge lies on the edge.
# Otherwise rounding would choose the side, and differently in each unit of time.
ROUNDING = 1e-15
LEAST_GAPS, SAMPLE = 5, 10_000
FEWEST_TIES = 5  # that count as a sign of rounding
FINEST = 1000  # ticks in the shortest gap


def checked_resolution(value: Any) -> float | None:
    if value is not None and (value := finite_number("resolution", value)) < 0:
        raise ValueError(f"resolution={value} cannot be negative. For exact times, pass 0.")
    return value


def find_tick(times: Any, offsets: Any) -> float | None:
    """The largest of which all gaps within a sequence are multiples, up to rounding, or None."""
    gaps = np.diff(times.astype(np.float64, copy=False))
    gaps[offsets[(offsets > 0) & (offsets < len(times))] - 1] = 0
    noise = 4 * float(np.spacing(np.abs(times).max(initial=1e-300)))
    if len(gaps := gaps[gaps > noise]) < LEAST_GAPS:
        return None
    least = float(gaps.min())
    shortest = np.unique(np.append(gaps[:SAMPLE], least))
    # A fraction with a large denominator would fit any gap by chance.
    most = int(min(FINEST, math.sqrt(least / noise / 100)))
    if most < 1:
        return None
    shortest = shortest[np.diff(shortest, prepend=0) > 2 * noise][:30]
    parts = math.lcm(
        *(Fraction(own / least).limit_denominator(most).denominator for own in shortest)
    )
    if parts > most:
        return None
    tick = least / parts
    for limit in (1e2, 1e4, 1e7, np.inf):  # the short gaps make it exact enough to count the long
        counts = np.round((own := gaps[gaps <= max(limit * tick, least)]) / tick)
        tick = float(own @ counts / (counts @ counts))
        if np.abs(own - counts * tick).max() > max(2 * noise, 1e-6 * tick):
            return None
    return float(f"{tick:.15g}")
