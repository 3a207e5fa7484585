"""Simulation of max(0, baseline + signed response) by thinning.

Each event proposes children from a step function that lies above its response, and the baseline
proposes its own. A proposal is kept with the true intensity over the proposing one.
"""

import heapq

import numpy as np

from torchhawkes.ops.cpu.runtime import Array, jit
from torchhawkes.ops.cpu.tiles import find_panel


@jit
def thin(
    rng: np.random.Generator,
    table: tuple[Array, Array, Array, Array],
    law: tuple[Array, Array],
    steps: tuple[Array, Array],
    history: tuple[Array, Array, Array],
    background: tuple[Array, Array],
    start: float,
    end: float,
    limit: int,
) -> tuple[Array, Array, Array, bool]:
    """One sequence's new times, types and indices in ``law``, and whether it kept to ``limit``.

    Args:
        table: The knots; the response's polynomials ``[target, source, B, P]``; their ceilings
            ``[target, source, B]``; and those ceilings' running mass, ``[source, target * B]``.
        law: The strengths that new events can have, and their running probabilities.
        steps: The left edges of the baseline's pieces, and their rates ``[M, D]``.
        history: Times, types and strengths.
        background: The baseline's proposals, as times and types.
    """
    knots, coefficients, ceilings, running = table
    times, types, strengths = list(history[0]), list(history[1]), list(history[2])
    drawn, num_spawned = [0][:0], 0
    queue = [(end, -1)][:0]
    for n in range(len(background[0])):
        queue.append((background[0][n], background[1][n]))
    heapq.heapify(queue)
    while len(times) <= limit:
        for m in range(num_spawned, len(times)):
            masses = running[types[m]]
            if strengths[m] * masses[-1] + len(queue) > 2 * limit + 100:
                return np.empty(0), np.empty(0, np.int64), np.empty(0, np.int64), False
            for _ in range(rng.poisson(strengths[m] * masses[-1])):
                cell = np.searchsorted(masses[:-1], rng.random() * masses[-1], side="right")
                target, panel = divmod(cell, len(knots) - 1)
                time = (
                    times[m] + knots[panel + 1] - rng.random() * (knots[panel + 1] - knots[panel])
                )
                if max(start, times[m]) < time <= end:
                    heapq.heappush(queue, (time, target))
        num_spawned = len(times)
        if not queue:
            break
        time, target = heapq.heappop(queue)
        true = proposed = steps[1][np.searchsorted(steps[0], time, side="right") - 1, target]
        for m in range(len(times) - 1, -1, -1):
            if time - times[m] > knots[-1]:
                break
            panel, place = find_panel(knots, time - times[m])
            value = 0.0
            for p in range(coefficients.shape[3] - 1, -1, -1):
                value = value * place + coefficients[target, types[m], panel, p]
            true += strengths[m] * value
            proposed += strengths[m] * ceilings[target, types[m], panel]
        if rng.random() * proposed < true:
            drawn.append(int(np.searchsorted(law[1][:-1], rng.random(), side="right")))
            times.append(time)
            types.append(target)
            strengths.append(law[0][drawn[-1]])
    old = len(history[0])
    return np.array(times)[old:], np.array(types)[old:], np.array(drawn), len(times) <= limit
