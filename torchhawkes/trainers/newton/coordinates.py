"""The compiled loops of `active_sets`: listing the near pairs, and solving each target's weights.

The pairs are listed by target, and within that by source. Each has its later event's place among
the target's events, and its lag's bin. The baseline counts as one more source, which every event
meets once, in bin zero.
"""

import math

import numpy as np
from numba import uint64

from torchhawkes.ops.cpu.runtime import Array, inline, jit
from torchhawkes.ops.cpu.special import log

PER_OCTAVE, BINS = 128, 4096
MAX_SWEEPS = 200
LEFT = 1e-4  # a target is done when a sweep gains this share of what all of its sweeps have


def lags_of_bins(window: float) -> Array:
    """The middle of each bin after the first."""
    return window * 2 ** (-(np.arange(BINS - 1) + 0.5) / PER_OCTAVE)


@jit
def list_pairs(begin: int, end: int, pairs: tuple, events: tuple, window: float) -> None:
    """Fill in these targets' ``pairs``. Each one's pointers must hold its first place."""
    firsts, pointers, rows, bins = pairs
    times, types, order, begins, stops = events
    count = len(pointers)
    for i in range(begin, end):
        own, ends = order[firsts[i] : firsts[i + 1]], pointers[i]
        for n in own:
            for m in range(begins[n], stops[n]):
                ends[types[m] + 1] += 1
        ends[count + 1] = len(own)
        for j in range(count + 1):
            ends[j + 1] += ends[j]
        places = ends.copy()
        for row, n in enumerate(own):
            rows[ends[count] + row], bins[ends[count] + row] = row, 0
            for m in range(begins[n], stops[n]):
                at, ratio = places[types[m]], window / max(times[n] - times[m], window * 1e-30)
                rows[at], places[types[m]] = row, at + 1
                bins[at] = 1 + min(int(max(log(ratio), 0.0) * (PER_OCTAVE / math.log(2))), BINS - 2)


@jit
def intensities(
    begin: int, end: int, found: Array, pairs: tuple, weights: Array, table: Array
) -> None:
    """Fill in λ at these targets' events. ``table`` is ``[K, BINS]``, the densities."""
    firsts, pointers, rows, bins = pairs
    for i in range(begin, end):
        own = found[firsts[i] : firsts[i + 1]]
        own[:] = 0.0
        for j in range(weights.shape[1]):
            for k in range(len(table)):
                if weights[i, j, k] != 0:
                    span = (pointers[i, j], pointers[i, j + 1])
                    _add(own, weights[i, j, k], table[k], rows, bins, span)


@jit
def solve(
    begin: int, end: int, pairs: tuple, old: tuple, new: tuple, terms: tuple, ridge: float
) -> float:
    """Move these targets' free weights to the minimum of the near pairs' loss, and return the gain.

    That loss has the linear term which gives it the exact gradient at the old weights.

    Args:
        old, new: λ, the weights and the table. The first two of ``new`` are changed.
        terms: The exact gradient, which weights are free, their least values, and about each
            source's term in the compensator.
    """
    firsts, pointers, rows, bins = pairs
    (gradient, is_free, least, masses), (_, weights, table), total = terms, new, 0.0
    size, channels = weights[0].size, len(table)
    linear, stiffness, active = np.empty(size), np.empty(size), np.empty(size, np.int64)
    for i in range(begin, end):
        before, levels = old[0][firsts[i] : firsts[i + 1]], new[0][firsts[i] : firsts[i + 1]]
        gained, count, is_full = 0.0, 0, True
        for sweep in range(MAX_SWEEPS):
            gain, kept = 0.0, 0
            for place in range(size if is_full else count):
                entry = place if is_full else active[place]
                j, k = entry // channels, entry % channels
                if not is_free[i, j, k]:
                    continue
                span, weight = (pointers[i, j], pointers[i, j + 1]), weights[i, j, k]
                if sweep == 0:
                    linear[entry] = (
                        gradient[i, j, k] + _sums(before, old[2][k], rows, bins, span)[0]
                    )
                    # What the far pairs add to the gradient counts as if one event had it all.
                    stiffness[entry] = ridge + max(0.0, masses[j] / 2 - linear[entry]) ** 2
                score, curvature = _sums(levels, table[k], rows, bins, span)
                cost = linear[entry] + stiffness[entry] * (weight - old[1][i, j, k])
                # Newton's step for the score's inverse, which is exact for a single event.
                curvature *= max(cost / max(score, 1e-300), 0.1)
                step = (score - cost) / (curvature + stiffness[entry] + 1e-300)
                weights[i, j, k] = max(weight + step, least[i, j])
                move = weights[i, j, k] - weight
                if move != 0:
                    _add(levels, move, table[k], rows, bins, span)
                    gain += move * (score - cost) / 2
                    active[kept], kept = entry, kept + 1
            gained, count = gained + gain, kept
            is_settled = gain <= LEFT * gained
            if is_settled and is_full:
                break
            is_full = is_settled or sweep % 16 == 3
        total += gained
    return total


@inline
def _sums(
    levels: Array, table: Array, rows: Array, bins: Array, span: tuple[int, int]
) -> tuple[float, float]:
    """Σ x / λ and Σ x² / λ² over the events, where x is the sum of an event's pairs."""
    total, squares, own, last = 0.0, 0.0, 0.0, -1
    for at in range(uint64(span[0]), uint64(span[1])):
        ratio = table[bins[at]] / max(levels[uint64(rows[at])], 1e-300)
        own = own if rows[at] == last else 0.0
        total, squares = total + ratio, squares + ratio * (ratio + 2 * own)
        own, last = own + ratio, rows[at]
    return total, squares


@inline
def _add(
    levels: Array, weight: float, table: Array, rows: Array, bins: Array, span: tuple[int, int]
) -> None:
    for at in range(uint64(span[0]), uint64(span[1])):
        levels[uint64(rows[at])] += weight * table[bins[at]]
