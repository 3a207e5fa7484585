"""Bins for a sample of gaps, with an edge wherever their density jumps."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

MOST_GAPS = 200_000  # of which the edges are chosen
NARROWEST = 1e-5  # as a share of a gap: those that differ by less count as equal
NEIGHBOURS = 10  # on each side, whose spacing says how far a cluster of gaps may reach
FALL, HEAVY = 1.5, 0.01  # a sharp end: the density falls by this factor, after this share of gaps


def edges(gaps: Array, bins: int, noise: float) -> Array:
    """``[bins]`` rising lower edges, from zero.

    Up to half of them go where the density of the gaps changes most. The others share out the
    gaps, more finely towards each sharp end, since a hazard climbs steeply there. No edge parts
    equal gaps, and on a grid each lies half a tick from them, so no bin can close in on one value.

    Args:
        gaps: Sorted, with at least one above zero.
        noise: By how much rounding may have moved a gap.
    """
    places, below = _candidates(gaps[:: 1 + len(gaps) // MOST_GAPS], noise)
    logs = np.log1p(places / offset(places))
    cuts = _jumps(logs, below, bins // 2)
    densities = np.diff(below[cuts]) / np.diff(logs[cuts])
    is_end = (densities > FALL * np.append(densities[1:], 0)) & (
        np.diff(below[cuts]) >= HEAVY * below[-1]
    )
    ends = np.unique(np.append(below[cuts[1:]][is_end], [0, below[-1]]))
    # Where a share x of a stretch's gaps is left, the error is least with widths of x^(2/3).
    effort = np.append(0, np.cbrt(np.diff(ends)).cumsum())
    wanted = np.linspace(0, effort[-1], bins - len(cuts) + 2)[1:-1]
    stretch = np.searchsorted(effort, wanted)
    more = np.searchsorted(below, ends[stretch] - (effort[stretch] - wanted) ** 3)
    found = places[np.union1d(cuts, more)][:bins]
    return np.append(found, found[-1] * np.geomspace(1, 100, bins - len(found) + 1)[1:])


def offset(edges: Any) -> Any:
    """The lag from which the hazard within a bin falls as in a Pareto tail."""
    return edges[len(edges) // 2]


def heights(gaps: Array, edges: Array) -> Array:
    """``[bins]``, the hazard per unit of ``log(gap + offset)`` that best suits the ``gaps``."""
    logs, starts = np.log1p(gaps / offset(edges)), np.log1p(edges / offset(edges))
    bins = np.searchsorted(edges, gaps, "right") - 1
    counts = np.bincount(bins, minlength=len(edges))
    exposures = np.bincount(bins, logs - starts[bins], len(edges))
    exposures[:-1] += (len(gaps) - counts.cumsum())[:-1] * np.diff(starts)
    found = (counts + 0.5) / exposures.clip(min=1e-300)
    found[bins.max() + 1 :] = found[bins.max()]
    return found


def _candidates(gaps: Array, noise: float) -> tuple[Array, Array]:
    """Where edges may lie, from zero to past the last gap, and how many gaps are below each."""
    from scipy.ndimage import median_filter

    firsts = np.flatnonzero(np.diff(gaps, prepend=-np.inf) > noise)
    # A dense run of gaps is not one value, however close each one is to the next.
    cells = np.floor(np.log(gaps[firsts].clip(min=1e-300)) / NARROWEST)
    firsts = firsts[np.diff(cells, prepend=-np.inf) > 0]
    lows, highs = gaps[firsts], gaps[np.append(firsts[1:], len(gaps)) - 1]
    spaces = lows[1:] - highs[:-1] if len(lows) > 1 else np.array([])
    if not len(spaces):
        reach = np.full(1, 0.01 * highs[0])
    else:
        usual = median_filter(np.diff(lows), 2 * NEIGHBOURS + 1, mode="mirror")
        reach = 2 * np.append(usual, usual[-1])
    halves = np.concatenate([[lows[0] / 2 if lows[0] < reach[0] else np.inf], spaces / 2])
    before = lows - np.minimum(reach, halves)
    after = highs + np.minimum(reach, np.append(spaces / 2, reach[-1] / 4))
    places = np.unique(np.concatenate([[0], before, after]).clip(min=0).astype(np.float32))
    return places.astype(np.float64), np.searchsorted(gaps, places.astype(np.float64))


def _jumps(logs: Array, below: Array, most: int) -> Array:
    """Indices of up to ``most`` edges, the two ends included, by splitting where it gains most."""

    def score(first: Any, last: Any) -> Any:
        counts = below[last] - below[first]
        return counts * np.log(np.maximum(counts, 1) / (logs[last] - logs[first]))

    def best(first: int, last: int) -> tuple[float, int, int, int]:
        if not len(inner := np.arange(first + 1, last)):
            return 0.0, first, first, last
        gains = score(first, inner) + score(inner, last) - score(first, last)
        return gains.max(), first, inner[gains.argmax()], last

    blocks = [best(0, len(logs) - 1)]
    while len(blocks) + 1 < most and max(blocks)[0] > 2 * math.log(below[-1] + 1):
        blocks.remove(chosen := max(blocks))
        blocks += [best(*chosen[1:3]), best(*chosen[2:])]
    return np.array([*sorted(block[1] for block in blocks), len(logs) - 1])
