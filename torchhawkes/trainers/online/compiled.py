"""The inner loops of online learning: gathering gradients from a stream, and projecting.

The functions are tables ``[target, source, lag node, layer]``, joined by straight lines. Gradients
are gathered as spikes at the nodes; the reproducing kernel smooths them when they are applied.
"""

import math

import numpy as np

from torchhawkes.ops.cpu.runtime import Array, inline, jit, lean

# The entries of a cursor, and of the totals.
FIRST, CLOCK, ORIGIN = range(3)
ELAPSED, LOGS, NEIGHBOURS = range(3)


@lean
def gather(
    begin: int,
    end: int,
    until: float,
    settles: bool,
    stream: tuple,
    model: tuple,
    rule: tuple,
    sums: tuple,
    cursor: Array,
) -> None:
    """Take in the events ``begin:end``, then the time up to ``until``.

    Args:
        settles: Bring every event's exposure up to date at the end.
        stream: For each event: time, type, strength in each layer, place, background density, and
            the lag up to which its exposure has been counted.
        model: The baseline, the table, the floor of each intensity, the lag nodes, and the rings'
            squared distances, if there is space.
        rule: The grid's step, or 0 for exact integrals; where in a step the intensity is read;
            and whether it is cut off at the floor.
        sums: The gradients of Σ log λ in the baseline and in the table, the table's exposure by
            source, and the totals.
        cursor: The oldest event in the window, the time reached, and where the grid began.
    """
    times, types, _, _, backgrounds, _ = stream
    (baseline, _, floors, _, _), (for_baseline, _, _, totals) = model, sums
    for n in range(begin, end):
        _pass_time(n, times[n], stream, model, rule, sums, cursor)
        i, first = types[n], int(cursor[FIRST])
        intensity = baseline[i] * backgrounds[n] + _visit(
            i, first, n, times[n], 0.0, stream, model, sums
        )
        intensity = max(intensity, floors[i] * backgrounds[n])
        _visit(i, first, n, times[n], 1 / intensity, stream, model, sums)
        for_baseline[i] += backgrounds[n] / intensity
        totals[LOGS] += math.log(intensity)
        totals[NEIGHBOURS] += n - first
    _pass_time(end, max(until, cursor[CLOCK]), stream, model, rule, sums, cursor)
    for m in range(int(cursor[FIRST]), end if settles and not rule[0] else 0):
        _expose(m, cursor[CLOCK] - times[m], stream, model[3], sums[2])


@lean
def _pass_time(
    n: int, now: float, stream: tuple, model: tuple, rule: tuple, sums: tuple, cursor: Array
) -> None:
    """From the clock to ``now``, with the events before ``n``. Once they have left, in one leap."""
    (times, types, layers, _, _, _), (baseline, _, floors, lags, _) = stream, model
    (step, place, is_signed), exposures = rule, sums[2]
    first, clock = int(cursor[FIRST]), cursor[CLOCK]
    sums[3][ELAPSED] += now - clock
    while step and clock < now and first < n:
        tick = math.floor((clock - cursor[ORIGIN]) / step + 1e-6) + 1
        following = min(now, max(cursor[ORIGIN] + tick * step, np.nextafter(clock, np.inf)))
        width, read = following - clock, clock + place * (following - clock)
        while first < n and read - times[first] > lags[-1]:
            first += 1
        for m in range(first, n):
            node, share = _locate(lags, read - times[m])
            for b in range(layers.shape[1]):
                exposures[types[m], node, b] += width * (1 - share) * layers[m, b]
                exposures[types[m], node + 1, b] += width * share * layers[m, b]
        for i in range(len(baseline) * is_signed):
            if baseline[i] + _visit(i, first, n, read, 0.0, stream, model, sums) < floors[i]:
                _visit(i, first, n, read, width, stream, model, sums)  # which undoes the exposure
                sums[0][i] += width
        clock = following
    while first < n and now - times[first] > lags[-1]:
        if not step:
            _expose(first, lags[-1], stream, lags, exposures)
        first += 1
    cursor[FIRST], cursor[CLOCK] = first, now


@inline
def _visit(
    i: int,
    first: int,
    n: int,
    now: float,
    upstream: float,
    stream: tuple,
    model: tuple,
    sums: tuple,
) -> float:
    """What the events ``first:n`` add to type i at ``now``; given ``upstream``, its gradient."""
    (times, types, layers, spots, _, _), (_, table, _, lags, rings) = stream, model
    total, upstreams = 0.0, sums[1]
    for m in range(first, n):
        if not times[m] < now:
            break
        (node, share), j = _locate(lags, now - times[m]), types[m]
        low, high, outward = 0, layers.shape[1], 0.0
        if len(rings):
            square = (spots[n, 0] - spots[m, 0]) ** 2 + (spots[n, 1] - spots[m, 1]) ** 2
            if square >= rings[-1]:
                continue
            low, outward = _locate(rings, square)
            high = min(low + 2, high)
        for b in range(low, high):
            weight = (1 - outward if b == low else outward) if len(rings) else layers[m, b]
            if upstream:
                upstreams[i, j, node, b] += upstream * weight * (1 - share)
                upstreams[i, j, node + 1, b] += upstream * weight * share
            else:
                total += weight * (
                    (1 - share) * table[i, j, node, b] + share * table[i, j, node + 1, b]
                )
    return total


@inline
def _expose(m: int, lag: float, stream: tuple, lags: Array, exposures: Array) -> None:
    """Add the integral of each hat, from where event m's exposure was counted up to ``lag``."""
    _, types, layers, _, _, counted = stream
    low, high, j = counted[m], min(lag, lags[-1]), types[m]
    node = _locate(lags, low)[0]
    while low < high:
        right = min(high, lags[node + 1])
        share = ((low + right) / 2 - lags[node]) / (lags[node + 1] - lags[node])
        for b in range(layers.shape[1]):
            exposures[j, node, b] += (right - low) * (1 - share) * layers[m, b]
            exposures[j, node + 1, b] += (right - low) * share * layers[m, b]
        low, node = right, node + 1
    counted[m] = low


@inline
def _locate(nodes: Array, value: float) -> tuple[int, float]:
    """The panel that holds ``value``, and how far along it that lies."""
    last = len(nodes) - 2
    node = min(int(value / nodes[-1] * (last + 1)), last)
    if not nodes[node] <= value <= nodes[node + 1]:  # the grid is not even
        node, high = 0, last
        while node < high:
            middle = (node + high + 1) // 2
            node, high = (middle, high) if nodes[middle] <= value else (node, middle - 1)
    return node, (value - nodes[node]) / (nodes[node + 1] - nodes[node])


@jit
def project(tables: Array, by_lag: Array, by_layer: Array, tolerance: float) -> None:
    """Move each of ``tables``, ``[n, M, B]``, to the nearest one that is not negative.

    Nearest is in the norm of the reproducing kernel ``by_lag ⊗ by_layer``. The quadratic program is
    solved in its dual, one worst violation at a time, down to ``tolerance`` times the first.
    """
    size, layers = tables.shape[1:]
    for number in range(len(tables)):
        values, lifts = tables[number].T.copy(), np.zeros((layers, size))
        limit = -tolerance * values.min()
        for _ in range(int(size * layers / tolerance**0.5) if limit > 0 else 0):
            worst, b, m = limit, -1, 0
            for row in range(layers):
                for node in range(size):
                    error = abs(values[row, node]) if lifts[row, node] > 0 else -values[row, node]
                    if error > worst:
                        worst, b, m = error, row, node
            if b < 0:
                break
            lift = max(-lifts[b, m], -values[b, m] / (by_lag[m, m] * by_layer[b, b]))
            lifts[b, m] += lift
            for row in range(layers):
                amount = lift * by_layer[b, row]
                for node in range(size):
                    values[row, node] += amount * by_lag[m, node]
        for node in range(size):
            for row in range(layers):
                tables[number, node, row] = max(values[row, node], 0.0)
