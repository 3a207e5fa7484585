"""What the choice of a start needs: the lags, candidates' responses at the events, and gains."""

import numpy as np

from torchhawkes.ops.cpu.runtime import Array, in_parallel, jit, lean
from torchhawkes.ops.cpu.special import exp, log, log_sum

RUN = 512


def fading(events: tuple, decays: Array) -> tuple[Array, Array]:
    """For each of these exponentials, its response at all events, and its mass in the windows."""
    found = np.empty((len(decays), len(events[0]))), np.zeros(len(decays))
    in_parallel(lambda *span: _fade(*span, *found, events, decays), len(decays), 4 * len(events[0]))
    return found


@jit
def _fade(begin: int, end: int, values: Array, masses: Array, events: tuple, decays: Array) -> None:
    times, offsets, first_scored, starts, ends = events
    for s in range(len(starts)):
        at, history = times[offsets[s] : offsets[s + 1]], first_scored[s] - offsets[s]
        joining, waiting = np.zeros(len(at)), 1.0  # a tie joins once time has moved on
        for n in range(1, len(at)):
            joining[n] = waiting if at[n] > at[n - 1] else 0.0
            waiting += 1 - joining[n]
        for c in range(begin, end):
            own, decay, level = values[c, offsets[s] : offsets[s + 1]], decays[c], 0.0
            if len(at):
                own[0] = 1
            for n in range(1, len(at)):
                own[n] = exp(-decay * (at[n] - at[n - 1]))
            for n in range(len(at)):
                level = (level + joining[n]) * own[n]
                own[n] = decay * level
            if len(at):
                left = (level + waiting) * exp(-decay * (ends[s] - at[-1]))
                masses[c] += len(at) - history - left
            for n in range(history):
                masses[c] += exp(-decay * (starts[s] - at[n]))


def stepped(events: tuple, edges: Array, cdf: Array) -> tuple[Array, float]:
    """The same for one kernel that is even between rising lags ``edges``, whatever its reach."""
    times, offsets, _, starts, ends = events
    heights, values = np.append(np.diff(cdf) / np.diff(edges), 0.0), np.zeros(len(times))
    _add_steps(values, times, offsets, edges, heights)
    low, high = (
        np.interp(own.repeat(np.diff(offsets)) - times, edges, cdf) for own in (starts, ends)
    )
    return values.clip(min=0), (high - low).sum()


@lean
def _add_steps(values: Array, times: Array, offsets: Array, edges: Array, heights: Array) -> None:
    for s in range(len(offsets) - 1):
        at, own = times[offsets[s] : offsets[s + 1]], values[offsets[s] : offsets[s + 1]]
        for b in range(len(edges)):
            change, seen = heights[b] - (heights[b - 1] if b else 0.0), 0
            for n in range(len(at)):
                while at[n] - at[seen] > edges[b]:
                    seen += 1
                own[n] += change * seen


def gains(density: Array, profiles: Array, shares: Array) -> Array:
    """``[candidates, shares]``, Σ log of ``density`` with that share of each profile mixed in."""
    found = np.zeros((len(profiles), len(shares)))
    given = (found, density, profiles, shares)
    in_parallel(lambda *span: _gains(*span, *given), len(profiles), len(shares) * len(density) / 2)
    return found


@jit
def _gains(
    begin: int, end: int, found: Array, density: Array, profiles: Array, shares: Array
) -> None:
    mixed = np.empty(RUN)
    for c in range(begin, end):
        for first in range(0, len(density), RUN):
            old, new = density[first : first + RUN], profiles[c, first : first + RUN]
            for k in range(len(shares)):
                for n in range(len(old)):
                    mixed[n] = old[n] + shares[k] * (new[n] - old[n])
                found[c, k] += log_sum(mixed[: len(old)])


@jit
def lag_counts(
    times: Array, types: Array, offsets: Array, count: int, edges: Array, reach: int
) -> Array:
    """``[D D, bins]``, the positive lags to ``reach`` earlier events, in bins up to ``edges``.

    The edges must be even in the logarithm.
    """
    found, places = np.zeros((count * count, len(edges) + 1)), np.empty(reach)
    per_log = (len(edges) - 1) / np.log(edges[-1] / edges[0])
    for s in range(len(offsets) - 1):
        for n in range(offsets[s], offsets[s + 1]):
            first, time, least = max(offsets[s], n - reach), times[n], edges[0]
            earlier, sources, rows = times[first:n], types[first:n], found[types[n] * count :]
            for m in range(len(earlier)):
                places[m] = np.ceil(log(max((time - earlier[m]) / least, 1.0)) * per_log)
            for m in range(len(earlier)):
                rows[sources[m], int(min(places[m], len(edges)))] += earlier[m] < time
    return found[:, :-1]
