"""Simulation in the order of time, for weights that depend on a state which the events move."""

import heapq

import numpy as np

from torchhawkes.ops.cpu.runtime import Array, jit


@jit
def run(
    rng: np.random.Generator, model: tuple, given: tuple, windows: tuple, pools: tuple, made: tuple
) -> int:
    """Fill in the times, types, sequences, parents and states of ``made``.

    Args:
        model: Running sums of the weights, ``[source, state, target * K + component]``, and of the
            transitions, ``[type, state, next state]``.
        given: The history and the background events, by sequence: their offsets, times, types,
            states (-1 for the background) and strengths, and their places in the history.
        windows: Each sequence's start, its first state, and the common end.
        pools: Lags that were drawn beforehand, in a row for each density, and strengths likewise.

    Returns:
        How many events it made, or -1 if a pool or the room in ``made`` ran out.
    """
    (weights, moves), (starts, firsts, end), (lags, impacts) = model, windows, pools
    offsets, times, types, states, strengths, places = given
    count, used = 0, np.zeros(len(lags), np.int64)
    components, known = weights.shape[2] // len(weights), (states >= 0).sum()
    for s in range(len(starts)):
        # Each entry has a time, a type, and a parent; or for history, -2 less its place in given.
        waiting = [
            (times[n], types[n], -1 if states[n] < 0 else -2 - n)
            for n in range(offsets[s], offsets[s + 1])
        ]
        heapq.heapify(waiting)
        state = firsts[s]
        while waiting:
            time, source, parent = heapq.heappop(waiting)
            if parent < -1:
                n = -2 - parent
                row, strength, number = weights[source, states[n]], strengths[n], places[n]
            elif count == len(impacts):
                return -1
            else:
                state = _drawn(rng, moves[source, state])
                made[0][count], made[1][count], made[2][count] = time, source, s
                made[3][count], made[4][count] = parent, state
                row, strength, number = weights[source, state], impacts[count], known + count
                count += 1
            for _ in range(rng.poisson(row[-1] * strength)):
                target, cell = divmod(_drawn(rng, row), components)
                if len(lags) > components:
                    cell += (target * len(weights) + source) * components
                if used[cell] == lags.shape[1]:
                    return -1
                born = max(time + lags[cell, used[cell]], np.nextafter(time, np.inf))
                used[cell] += 1
                if starts[s] < born <= end:
                    heapq.heappush(waiting, (born, target, number))
    return count


@jit
def _drawn(rng: np.random.Generator, sums: Array) -> int:
    return min(np.searchsorted(sums, rng.random() * sums[-1], side="right"), len(sums) - 1)
