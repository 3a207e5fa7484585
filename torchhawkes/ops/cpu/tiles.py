"""A formula evaluated on a tile of pairs, for the windowed and the sampled sums alike.

A tile is one array with a row for each input and output, so the loop over pairs vectorises. Only
that loop is compiled per formula; the code around it calls it through its address.
"""

import functools
import hashlib
import inspect
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import uint64
from numba.extending import intrinsic

from torchhawkes.ops.cpu import special
from torchhawkes.ops.cpu.runtime import FAST, Array, cached, inline, inner, jit
from torchhawkes.ops.formulas import MAX_PARAMETERS, lookup, with_globals

TILE = 248  # not a power of two, so that the rows fall into different cache sets
LAG, LOW, HIGH, PARAMETERS = range(4)
VALUE = PARAMETERS + MAX_PARAMETERS
DERIVS = VALUE + 1
ROWS = DERIVS + MAX_PARAMETERS
CELL, TARGET, EVENT = range(3)  # rows of the places: indices in the weights, output and events


def address(formula: str) -> int:
    """Where the compiled loop for ``formula`` lies."""
    return int(_compile(formula).address)


@functools.cache
def _compile(name: str) -> Any:
    formula = lookup(name)
    names = {name: getattr(special, name) for name in ("exp", "log", "erf", "erfcx", "where")}
    body = inline(formula.rebind(**names))
    loop = with_globals(_evaluate, {**globals(), "_formula": body})
    # numba files its cache under this name, so an edited formula is compiled anew.
    source = inspect.getsource(formula.with_derivatives)
    loop.__qualname__ = f"evaluate_{hashlib.sha256(source.encode()).hexdigest()[:16]}"
    signature = numba.void(numba.types.CPointer(numba.float64), numba.int64, numba.int64)
    return cached(functools.partial(numba.cfunc, signature), loop, fastmath=FAST)


_formula: Any = None  # bound by _compile


@inline
def _inputs(tile: Array, q: int) -> tuple:
    p = PARAMETERS  # all MAX_PARAMETERS of them, spelled out: a slice would not vectorise
    first = (tile[p, q], tile[p + 1, q], tile[p + 2, q], tile[p + 3, q])
    second = (tile[p + 4, q], tile[p + 5, q], tile[p + 6, q], tile[p + 7, q])
    return tile[LAG, q], tile[LOW, q], tile[HIGH, q], first + second


def _evaluate(pointer: Any, size: int, with_derivatives: int) -> None:
    tile = numba.carray(pointer, (ROWS, TILE))
    if with_derivatives:
        for q in range(uint64(size)):
            tile[VALUE, q], derivs = _formula(*_inputs(tile, q))
            for p in range(len(derivs)):
                tile[DERIVS + p, q] = derivs[p]
    else:  # a loop of its own, from which the compiler drops the derivatives
        for q in range(uint64(size)):
            tile[VALUE, q] = _formula(*_inputs(tile, q))[0]


@intrinsic
def call(context: Any, function: Any, tile: Any, size: Any, with_derivatives: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        word = ir.IntType(64)
        pointer = ir.FunctionType(ir.VoidType(), [word] * 3).as_pointer()
        builder.call(builder.inttoptr(arguments[0], pointer), arguments[1:])

    return numba.void(numba.int64, numba.uint64, numba.int64, numba.int64), generate


@jit
def new_tiles() -> tuple[Array, Array, Array]:
    """Room for `TILE` pairs: the formula's numbers, those of the sources' factor, and places."""
    return np.zeros((ROWS, TILE)), np.zeros((ROWS, TILE)), np.zeros((3, TILE), np.uint64)


@inner
def flush(job: tuple, tile: Array, side: Array, places: Array, size: int, by_channel: bool) -> None:
    """Add the first ``size`` pairs to the output or, in a backward pass, to the gradients."""
    function, factor, backward, weights, parameters, by_event, flat = job[:7]
    for_weights, for_parameters, for_events = job[7:]
    num_cells, channels, count = parameters.shape
    cells, targets, events, values = places[CELL], places[TARGET], places[EVENT], tile[VALUE]
    if factor:
        for p in range(by_event.shape[1]):
            for q in range(size):
                side[PARAMETERS + p, q] = by_event[events[q], p]
        call(factor, side.ctypes.data, size, np.int64(backward))
        side[PARAMETERS] = 0.0
    factors, for_factors = side[VALUE], side[PARAMETERS]
    for c in range(channels):
        for p in range(count):
            if num_cells == 1:
                shared = parameters[0, c, p]
                for q in range(size):
                    tile[PARAMETERS + p, q] = shared
            else:
                for q in range(size):
                    tile[PARAMETERS + p, q] = parameters[cells[q], c, p]
        call(function, tile.ctypes.data, size, np.int64(backward))
        shift = uint64(c if by_channel else 0)
        if not backward:
            for q in range(size):
                values[q] *= weights[cells[q], c]
            if factor:
                for q in range(size):
                    values[q] *= factors[q]
            _add_runs(size, targets, values, flat[shift:])
            continue
        upstreams = tile[PARAMETERS]  # free until the next channel
        for q in range(size):
            upstream = flat[targets[q] + shift]
            values[q] *= upstream
            upstreams[q] = upstream * weights[cells[q], c]
        if factor:
            for q in range(size):
                for_factors[q] += values[q] * weights[cells[q], c]
                values[q] *= factors[q]
                upstreams[q] *= factors[q]
        _add_runs(size, cells, values, for_weights[c])
        if num_cells == 1:
            for p in range(count):
                derivs, total = tile[DERIVS + p], 0.0
                for q in range(size):
                    total += upstreams[q] * derivs[q]
                for_parameters[0, c, p] += total
        else:
            for q in range(size):
                for p in range(count):
                    for_parameters[cells[q], c, p] += upstreams[q] * tile[DERIVS + p, q]
    if factor and backward:
        for p in range(by_event.shape[1]):
            for q in range(size):
                for_events[events[q], p] += for_factors[q] * side[DERIVS + p, q]


@inline
def find_panel(knots: Array, lag: float) -> tuple[int, float]:
    """The panel ``(knots[b], knots[b + 1]]`` of ``lag``, and its place in it, from -1 to 1."""
    panel, count = 0, len(knots) - 1
    while count > 1:
        half = count >> 1
        panel += half * (knots[uint64(panel + half)] < lag)
        count -= half
    left, right = knots[uint64(panel)], knots[uint64(panel + 1)]
    return panel, 2 * max(lag - left, 0.0) / (right - left) - 1


@inner
def _add_runs(size: int, places: Array, values: Array, totals: Array) -> None:
    """``totals[places] += values``. A run of one place adds up in a register, not in memory."""
    running, place = 0.0, places[0]
    for q in range(size):
        if places[q] != place:
            totals[place] += running
            running, place = 0.0, places[q]
        running += values[q]
    totals[place] += running
