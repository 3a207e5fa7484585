"""Sums over clicks: of their hashed features' weights, and of their delayed responses."""

import math

import numpy as np
from numba import uint64

from torchhawkes.ops.cpu.runtime import Array, inline, jit, lean
from torchhawkes.ops.cpu.special import exp

POINTS = 8  # of the interpolation between rates


@lean
def gather(slots: Array, weights: Array, scores: Array) -> None:
    """``scores[n] = weights[slots[n]].sum(0)``, for two columns."""
    for n in range(len(slots)):
        first = second = 0.0
        for f in range(slots.shape[1]):
            first += weights[uint64(slots[n, f]), 0]
            second += weights[uint64(slots[n, f]), 1]
        scores[n, 0], scores[n, 1] = first, second


@lean
def scatter(slots: Array, derivs: Array, totals: Array) -> None:
    """Add the transpose of `gather` to ``totals``."""
    for n in range(len(slots)):
        for f in range(slots.shape[1]):
            totals[uint64(slots[n, f]), 0] += derivs[n, 0]
            totals[uint64(slots[n, f]), 1] += derivs[n, 1]


@jit
def arrivals(times: Array, heights: Array, places: Array, rates: Array, asked: Array) -> Array:
    """Σ heights[n] exp(−r_n (τ − times[n])) over the clicks up to each τ in ``asked``.

    Every click has a rate of its own, which rules out one scan. So each is shared out, by
    interpolation, among the nearest of ``rates``. ``places`` says where it lies on their grid.
    """
    state, shares, values = np.zeros(len(rates)), np.empty(POINTS), np.empty(len(asked))
    n = 0
    for q in range(len(asked)):
        gap = asked[q] - asked[max(q - 1, 0)]
        for k in range(len(rates)):
            state[k] *= exp(-rates[k] * gap)
        while n < len(times) and times[n] <= asked[q]:
            first, age = _share_out(places[n], shares), asked[q] - times[n]
            for p in range(POINTS):
                k = uint64(first + p)
                state[k] += heights[n] * shares[p] * exp(-rates[k] * age)
            n += 1
        values[q] = state.sum()
    return values


@jit
def claims(times: Array, places: Array, rates: Array, asked: Array, upstreams: Array) -> Array:
    """``[N, 2]``: Σ upstream exp(−r_n lag) over the later ``asked``, and that times the lag."""
    state, moment, shares = np.zeros(len(rates)), np.zeros(len(rates)), np.empty(POINTS)
    sums, n = np.zeros((len(times), 2)), np.searchsorted(times, asked[-1], "right") - 1
    for q in range(len(asked) - 1, -1, -1):
        gap = asked[min(q + 1, len(asked) - 1)] - asked[q]
        for k in range(len(rates)):
            fading = exp(-rates[k] * gap)
            moment[k] = (moment[k] + gap * state[k]) * fading
            state[k] = state[k] * fading + upstreams[q]
        while n >= 0 and (q == 0 or times[n] > asked[q - 1]):
            first, age = _share_out(places[n], shares), asked[q] - times[n]
            total = lagged = 0.0
            for p in range(POINTS):
                k = uint64(first + p)
                share = shares[p] * exp(-rates[k] * age)
                total += share * state[k]
                lagged += share * (moment[k] + age * state[k])
            sums[n, 0], sums[n, 1] = total, lagged
            n -= 1
    return sums


_DENOMINATORS = np.array(
    [1 / math.prod(p - other for other in range(POINTS) if other != p) for p in range(POINTS)]
)


@inline
def _share_out(place: float, shares: Array) -> int:
    """Fill in Lagrange's weights, and return the first of their grid points."""
    first, product = int(place) - POINTS // 2 + 1, 1.0
    for p in range(POINTS):
        shares[p] = product * _DENOMINATORS[p]
        product *= place - (first + p)
    product = 1.0
    for p in range(POINTS - 1, -1, -1):
        shares[p] *= product
        product *= place - (first + p)
    return first
