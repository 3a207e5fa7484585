"""Simulation by Ogata's thinning, for a smooth link or a recovery.

Such an intensity is no sum over the earlier events, so those cannot propose their own children.
Instead each type gets a bound on its intensity over a short time ahead. A proposal from that bound
is kept with the true intensity over the bound.
"""

import math

import numpy as np

from torchhawkes.ops.cpu.runtime import Array, jit
from torchhawkes.ops.cpu.tiles import find_panel

LINKS = (None, "relu", "exp", "softplus")
PROPOSALS = 4.0  # at most, on average, under one bound
MOST_IN_REACH, MOST_EXPONENT = 10_000, 30.0  # beyond which a simulation has run away
DONE, TOO_MANY, RUNAWAY = range(3)


@jit
def _linked(link: int, rate: float, response: float, scale: float) -> float:
    if link < 2:
        return max(0.0, rate + response)
    x = response / scale
    if link == 2:
        return rate * math.exp(min(x, 2 * MOST_EXPONENT))
    return rate * np.logaddexp(0.0, 2 * math.log(2) * x) / math.log(2)


@jit
def thin(
    rng: np.random.Generator,
    table: tuple[Array, Array, Array],
    law: tuple[Array, Array],
    steps: tuple[Array, Array],
    history: tuple[Array, Array, Array],
    parts: tuple[int, Array, Array, Array],
    start: float,
    end: float,
    limit: int,
) -> tuple[Array, Array, Array, int]:
    """One sequence's new times, types and indices in ``law``, and how it ended.

    Args:
        table, law, steps, history: As in `thinning.thin`. The ceilings may be negative.
        parts: The link's place in `LINKS`, its scales ``[D]``, and the recovery's ages
            ``[D, B - 1]`` and factors ``[D, B]``.
    """
    (knots, coefficients, ceilings), (link, scales, ages, factors) = table, parts
    times, types, strengths = list(history[0]), list(history[1]), list(history[2])
    count, drawn, old = len(scales), [0][:0], len(history[0])
    lasts, bounds = np.full(count, -1e300), np.empty(count)
    for m in range(old):
        lasts[types[m]] = times[m]
    time, ahead, piece, first, status = start, end - start, 0, 0, DONE
    while time < end:
        while piece + 1 < len(steps[0]) and steps[0][piece + 1] <= time:
            piece += 1
        while first < len(times) and time - times[first] > knots[-1]:
            first += 1
        until = min(time + ahead, steps[0][piece + 1] if piece + 1 < len(steps[0]) else end)
        if until == time or len(times) - max(first, old) > MOST_IN_REACH or len(times) > limit:
            status = TOO_MANY if len(times) > limit else RUNAWAY
            break
        bounds[:] = 0.0
        for m in range(first, len(times)):
            low = max(0, np.searchsorted(knots, time - times[m]) - 1)
            high = np.searchsorted(knots, until - times[m])
            for i in range(count):
                most = 0.0 if high == len(knots) else -np.inf
                for panel in range(low, min(max(high, low + 1), len(knots) - 1)):
                    most = max(most, ceilings[i, types[m], panel])
                bounds[i] += strengths[m] * most
        total = 0.0
        for i in range(count):
            most = 0.0
            low, high = (
                np.searchsorted(ages[i], time - lasts[i]),
                np.searchsorted(ages[i], until - lasts[i]),
            )
            for step in range(low, high + 1):
                most = max(most, factors[i, step])
            bounds[i] = most * _linked(link, steps[1][piece, i], bounds[i], scales[i])
            total += bounds[i]
        if total * (until - time) > PROPOSALS:
            ahead = (until - time) / 2
            continue
        wait = rng.exponential() / total if total > 0 else np.inf
        if time + wait >= until:
            time, ahead = until, min(2 * ahead, end - start)
            continue
        time, point, target = max(time + wait, np.nextafter(time, np.inf)), rng.random() * total, 0
        while target < count - 1 and point >= bounds[target]:
            point, target = point - bounds[target], target + 1
        response = 0.0
        for m in range(first, len(times)):
            if time - times[m] <= knots[-1]:
                (panel, place), value = find_panel(knots, time - times[m]), 0.0
                for p in range(coefficients.shape[3] - 1, -1, -1):
                    value = value * place + coefficients[target, types[m], panel, p]
                response += strengths[m] * value
        if link == 2 and response > MOST_EXPONENT * scales[target]:
            status = RUNAWAY
            break
        factor = factors[target, np.searchsorted(ages[target], time - lasts[target])]
        if point < factor * _linked(link, steps[1][piece, target], response, scales[target]):
            drawn.append(int(np.searchsorted(law[1][:-1], rng.random(), side="right")))
            times.append(time)
            types.append(target)
            strengths.append(law[0][drawn[-1]])
            lasts[target] = time
    return np.array(times)[old:], np.array(types)[old:], np.array(drawn), status
