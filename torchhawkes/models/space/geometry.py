"""Geometry that a fit prepares on the CPU, outside of its passes: boundaries and sums of bells."""

import functools

import numpy as np
import torch
from numba import uint64

from torchhawkes.ops.cpu.runtime import Array, inline, jit
from torchhawkes.ops.cpu.special import exp
from torchhawkes.ops.cpu.threads import run_together

NODES = 16  # Chebyshev points in each panel of the logarithm of the distance
ON_THE_LINE = 1e-13  # of an edge's length. A spot that is nearer to its line sees no angle.
BLOCK, REACH = 64, 6.5  # spots that share a box, and the widths at which a bell is cut off


def boundary_rule(spots: Array, edges: Array, width: float) -> tuple[Array, Array, Array]:
    """For each spot, a rule for the mean of a function of the distance around a boundary.

    The mean is over the angle at the spot, with its sign. The function is interpolated in panels of
    the distance's logarithm, so a spot's rule is short however many edges there are.

    Args:
        edges: ``[E, 4]``, the x and y at which each begins and ends, with the inside on its left.
        width: Of a panel.

    Returns:
        Each panel's spot ``[P]``, and its squared distances and their weights, ``[P, NODES]``.
    """
    rules = (*np.polynomial.legendre.leggauss(3), *np.polynomial.legendre.leggauss(9))
    lows, counts = _ranges(spots, edges, width)
    firsts = np.append(0, counts.cumsum())
    moments = np.zeros((firsts[-1], NODES))
    given = (spots, edges, width, lows, firsts, rules, moments)
    run_together([functools.partial(_moments, *given, own) for own in _shares(len(spots))])
    angles, owners = np.pi * (np.arange(NODES) + 0.5) / NODES, np.arange(len(spots)).repeat(counts)
    moments[:, 0] /= 2
    weights = moments @ np.cos(np.arange(NODES)[:, None] * angles) / (np.pi * NODES)
    panels = (np.arange(firsts[-1]) - firsts[owners])[:, None] + (1 + np.cos(angles)) / 2
    return owners, np.exp(2 * (lows[owners, None] + width * panels)), weights


def bell_sum(spots: Array, centres: Array, widths: Array, masses: Array) -> Array:
    """At each spot, the density of round normal laws with these masses, to 1e-9 of their peaks."""
    from scipy.spatial import KDTree

    order, found = KDTree(spots, BLOCK // 2).indices, np.zeros(len(spots))
    columns, in_order = np.ascontiguousarray(spots[order].T), np.zeros(len(spots))
    given = (columns, centres, 0.5 / widths**2, masses / (2 * np.pi * widths**2), in_order)
    blocks = -(-len(spots) // BLOCK)
    run_together([functools.partial(_bells, *given, own) for own in _shares(blocks)])
    found[order] = in_order
    return found


def _shares(count: int) -> list[Array]:
    threads = max(1, min(torch.get_num_threads(), count // 16))
    return [np.arange(first, count, threads) for first in range(threads)]


@inline
def _seen_from(spot: Array, edge: Array) -> tuple[float, float, float]:
    """The spot's signed height over the edge, and where that begins and ends, from the foot."""
    x, y, east, north = edge[0] - spot[0], edge[1] - spot[1], edge[2] - edge[0], edge[3] - edge[1]
    length = np.sqrt(east * east + north * north)
    height, begin = (x * north - y * east) / length, (x * east + y * north) / length
    return height if abs(height) > ON_THE_LINE * length else 0.0, begin, begin + length


@jit
def _ranges(spots: Array, edges: Array, width: float) -> tuple[Array, Array]:
    """The logarithm of each spot's least distance, and its number of panels."""
    lows, counts = np.empty(len(spots)), np.empty(len(spots), np.int64)
    for n in range(len(spots)):
        least, most = np.inf, 0.0
        for e in range(len(edges)):
            height, begin, end = _seen_from(spots[n], edges[e])
            if height:
                least = min(least, height**2 + max(begin, -end, 0.0) ** 2)
                most = max(most, height**2 + max(-begin, end) ** 2)
        lows[n] = np.log(least) / 2 if most else 0.0
        counts[n] = 1 + int(np.log(most / least) / 2 / width) if most else 1
    return lows, counts


@jit
def _moments(
    spots: Array,
    edges: Array,
    width: float,
    lows: Array,
    firsts: Array,
    rules: tuple,
    moments: Array,
    chosen: Array,
) -> None:
    """Each panel's Chebyshev polynomials, integrated over the angle.

    At height h over an edge, the point h sinh(v) from the foot is h cosh(v) away.
    """
    for n in chosen:
        for e in range(len(edges)):
            height, begin, end = _seen_from(spots[n], edges[e])
            if not height:
                continue
            begin, end = np.arcsinh(begin / abs(height)), np.arcsinh(end / abs(height))
            pieces = 1 + int((end - begin) / width)
            half = (end - begin) / pieces / 2
            nodes, weights = rules[:2] if half < width / 40 else rules[2:]
            for piece in range(pieces):
                for g in range(len(nodes)):
                    stretch = np.cosh(begin + half * (2 * piece + 1 + nodes[g]))
                    place = (np.log(abs(height) * stretch) - lows[n]) / width
                    panel = min(max(int(place), 0), firsts[n + 1] - firsts[n] - 1)
                    x, term = 2 * (place - panel) - 1, np.sign(height) * half * weights[g] / stretch
                    before = term * x
                    for k in range(NODES):
                        moments[firsts[n] + panel, k] += term
                        term, before = 2 * x * term - before, term


@jit
def _bells(
    columns: Array, centres: Array, sharpness: Array, peaks: Array, found: Array, chosen: Array
) -> None:
    for block in chosen:
        own = slice(block * BLOCK, (block + 1) * BLOCK)
        xs, ys, totals = columns[0, own].copy(), columns[1, own].copy(), found[own].copy()
        west, east, south, north = xs.min(), xs.max(), ys.min(), ys.max()
        for m in range(len(centres)):
            x, y, sharp, peak = centres[m, 0], centres[m, 1], sharpness[m], peaks[m]
            gap = max(west - x, x - east, 0.0) ** 2 + max(south - y, y - north, 0.0) ** 2
            if gap * sharp < REACH**2 / 2:
                for p in range(uint64(len(xs))):
                    totals[p] += peak * exp(-sharp * ((xs[p] - x) ** 2 + (ys[p] - y) ** 2))
        found[own] = totals
