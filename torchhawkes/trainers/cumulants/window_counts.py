"""Counts in sliding windows around each event. No pair is visited, so a width costs nothing."""

import numpy as np

from torchhawkes.ops.cpu.runtime import Array, jit


@jit
def counts_before(data: tuple, count: int, lag: float) -> tuple[Array, Array]:
    """``[D, D]``, the events of each type within ``lag`` before those of each type, added up.

    Only an event whose whole look back lies in its window counts. ``[D]`` says how many those are.
    """
    times, types, offsets, starts, _ = data
    totals, anchors, inside = np.zeros((count, count)), np.zeros(count), np.zeros(count)
    for s in range(len(starts)):
        inside.fill(0.0)
        low = high = offsets[s]
        for n in range(offsets[s], offsets[s + 1]):
            while times[high] < times[n]:
                inside[types[high]] += 1
                high += 1
            while times[low] < times[n] - lag:
                inside[types[low]] -= 1
                low += 1
            if times[n] - lag >= starts[s]:
                i = types[n]
                anchors[i] += 1
                for j in range(count):
                    totals[i, j] += inside[j]
    return totals, anchors


@jit
def moments_around(data: tuple, rates: Array, reach: float) -> tuple[Array, Array]:
    """``[4, D, D]``, sums over the events of type i, and ``[D]``, how many events those are.

    With u the counts within ``reach`` of an event less their means, the first three sum ``u[j]``,
    ``u[i] u[j]`` and ``u[j]²``. The last sums the excess of earlier events of type j, each weighted
    by how far its own stretch overlaps the event's.
    """
    times, types, offsets, starts, ends = data
    count = len(rates)
    sums, anchors = np.zeros((4, count, count)), np.zeros(count)
    for s in range(len(starts)):
        excess, earlier, overlap = -2 * reach * rates, np.zeros(count), np.zeros(count)
        low = high = oldest = offsets[s]
        stop = offsets[s + 1]
        for n in range(offsets[s], stop):
            time, i = times[n], types[n]
            while high < stop and times[high] <= time + reach:
                excess[types[high]] += 1
                high += 1
            while times[low] < time - reach:
                excess[types[low]] -= 1
                low += 1
            for j in range(count):
                overlap[j] -= earlier[j] * (time - times[max(n - 1, offsets[s])])
            while times[oldest] < time - 2 * reach:
                earlier[types[oldest]] -= 1
                overlap[types[oldest]] -= 2 * reach - (time - times[oldest])
                oldest += 1
            if starts[s] <= time - 2 * reach and time + reach <= ends[s]:
                anchors[i] += 1
                for j in range(count):
                    sums[0, i, j] += excess[j]
                    sums[1, i, j] += excess[i] * excess[j]
                    sums[2, i, j] += excess[j] ** 2
                    sums[3, i, j] += overlap[j] - 2 * reach**2 * rates[j]
            earlier[i] += 1
            overlap[i] += 2 * reach
    return sums, anchors
