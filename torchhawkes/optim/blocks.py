"""Newton steps under bounds, for a curvature of blocks with a shared border.

The unknowns are D groups of P, which do not interact, followed by S that all groups share.
``blocks[i]`` is group i's share of the curvature, ``[P + S, P + S]``, with the shared ones last.
The loops are written out, since each of NumPy's functions would lengthen a first run's compiling.
"""

import numpy as np

from torchhawkes.ops.cpu.runtime import Array, inner, jit
from torchhawkes.optim.batched_blocks import FREE_SWEEPS, LEAST_CURVATURE, MAX_SWEEPS, RIDGE


@jit
def bounded_step(
    blocks: Array, own: int, gradient: Array, lower: Array, upper: Array
) -> tuple[Array, float, bool]:
    """The d within the bounds that minimises ``gradient @ d + d @ curvature @ d / 2``.

    It guesses which bounds hold, solves for the rest, and corrects the guess.

    Args:
        own: P.

    Returns:
        The step, what it gains, and whether it is the exact minimum.
    """
    held = np.zeros(len(gradient), np.int64)  # -1 at the lower bound, and 1 at the upper
    for n in range(len(held)):
        held[n] = -int(lower[n] >= 0 and gradient[n] > 0) + int(upper[n] <= 0 and gradient[n] < 0)
    step, is_exact = np.zeros(len(held)), False
    for sweep in range(MAX_SWEEPS):
        for n in range(len(held)):
            step[n] = lower[n] if held[n] < 0 else upper[n] if held[n] > 0 else 0.0
        _solve(blocks, own, held, _slopes(blocks, own, step, gradient), step)
        derivs, added, wrong = _slopes(blocks, own, step, gradient), 0, 0
        for n in range(len(held)):
            if held[n] == 0 and not lower[n] <= step[n] <= upper[n]:
                held[n], added = -1 if step[n] < lower[n] else 1, added + 1
            elif held[n] * derivs[n] > 0 and lower[n] < upper[n]:
                held[n], wrong = 0 if sweep < FREE_SWEEPS else held[n], wrong + 1
        is_exact = added + wrong == 0
        if is_exact or (added == 0 and sweep >= FREE_SWEEPS):
            break
    for n in range(len(held)):
        step[n] = min(max(step[n], lower[n]), upper[n])
    gain = -(_dot(step, gradient) + _dot(step, _slopes(blocks, own, step, gradient))) / 2
    return step, gain, is_exact


def product(blocks: Array, own: int, vector: Array) -> Array:
    """The curvature times ``vector``."""
    return np.asarray(_slopes(blocks, own, vector, np.zeros(len(vector))))


@jit
def _slopes(blocks: Array, own: int, vector: Array, gradient: Array) -> Array:
    """The gradient after a step of ``vector``."""
    found, first = gradient.copy(), len(blocks) * own
    for i in range(len(blocks)):
        part = _part(vector, i, own, first)
        for row in range(len(part)):
            found[i * own + row if row < own else first + row - own] += _dot(blocks[i, row], part)
    return found


@jit
def update(blocks: Array, own: int, move: Array, change: Array) -> None:
    """Correct each block by BFGS's rule, for a gradient that had this ``change`` over ``move``.

    The blocks share the border's error in proportion to their curvature along the move.
    """
    first, guess = len(blocks) * own, _slopes(blocks, own, move, np.zeros(len(move)))
    total, errors = _dot(move, guess), change - guess
    for i in range(len(blocks)):
        block, moved, error = blocks[i], _part(move, i, own, first), _part(errors, i, own, first)
        expected = np.zeros(len(block))
        for row in range(len(block)):
            expected[row] = _dot(block[row], moved)
        guessed = _dot(moved, expected)
        if guessed > 1e-12 * total:
            for row in range(own, len(block)):
                error[row] *= guessed / total
            # Powell's damping keeps the block positive where the loss curves the other way.
            found, share = error, 0.8 * guessed / max(-_dot(moved, error), 0.8 * guessed)
            for row in range(len(block)):
                found[row] = expected[row] + share * error[row]
            seen = _dot(moved, found)
            for row in range(len(block)):
                gained, lost = found[row] / seen, expected[row] / guessed
                for column in range(len(block)):
                    block[row, column] += gained * found[column] - lost * expected[column]


@jit
def _solve(blocks: Array, own: int, held: Array, slopes: Array, step: Array) -> None:
    """Fill in the entries of ``step`` that are not held, by the Schur complement of the blocks."""
    first, size = len(blocks) * own, blocks.shape[1]
    shared = _free(held[first:])
    corner, least = np.zeros((len(shared) + 1, len(shared))), np.zeros(size)
    factors, diagonal = [], np.zeros(size)
    for i in range(len(blocks)):
        free = _free(held[i * own : (i + 1) * own])
        count, total = len(free), len(free) + len(shared)
        lower = np.zeros((total + 1, total))  # with the right-hand side as a last row
        for row in range(total):
            source = blocks[i, free[row] if row < count else own + shared[row - count]]
            for n in range(row + 1):
                lower[row, n] = source[free[n] if n < count else own + shared[n - count]]
            if row < count:
                lower[total, row], diagonal[row] = -slopes[i * own + free[row]], lower[row, row]
            else:
                least[row - count] += lower[row, row]
        _eliminate(lower, count, diagonal)
        for row in range(len(shared) + 1):
            for n in range(len(shared)):
                corner[row, n] += lower[count + row, count + n]
        factors.append(lower)
    for row in range(len(shared)):
        corner[-1, row] -= slopes[first + shared[row]]
    _eliminate(corner, len(shared), least)
    _substitute(corner, len(shared))
    for row in range(len(shared)):
        step[first + shared[row]] = corner[-1, row]
    for i in range(len(blocks)):
        lower, free = factors[i], _free(held[i * own : (i + 1) * own])
        for row in range(len(shared)):
            lower[-1, len(free) + row] = corner[-1, row]
        _substitute(lower, len(free))
        for row in range(len(free)):
            step[i * own + free[row]] = lower[-1, row]


@jit
def _free(held: Array) -> Array:
    found, count = np.zeros(len(held), np.int64), 0
    for n in range(len(held)):
        found[count], count = n, count + (held[n] == 0)
    return found[:count]


@inner
def _eliminate(lower: Array, count: int, diagonal: Array) -> None:
    """Cholesky's factor in the first ``count`` columns, and their Schur complement in the rest."""
    for row in range(len(lower)):
        for column in range(min(row + 1, lower.shape[1])):
            done = min(column, count)
            rest = lower[row, column] - _dot(lower[row, :done], lower[column, :done])
            if column >= count:
                lower[row, column] = rest
            elif column < row:
                lower[row, column] = rest / lower[column, column]
            else:
                ridge = RIDGE * abs(diagonal[row]) + LEAST_CURVATURE
                lower[row, row] = np.sqrt(max(rest, 0.0) + ridge)


@inner
def _substitute(lower: Array, count: int) -> None:
    """Back substitution in the last row, for the first ``count`` unknowns given the others."""
    values = lower[-1]
    for row in range(len(values) - 1, -1, -1):
        if row < count:
            values[row] /= lower[row, row]
        for column in range(min(row, count)):
            values[column] -= lower[row, column] * values[row]


@jit
def _part(vector: Array, group: int, own: int, first: int) -> Array:
    found = np.zeros(own + len(vector) - first)
    for n in range(len(found)):
        found[n] = vector[group * own + n if n < own else first + n - own]
    return found


@inner
def _dot(first: Array, second: Array) -> float:
    """Without BLAS, whose threads would go on spinning during the next pass."""
    total = 0.0
    for n in range(len(first)):
        total += first[n] * second[n]
    return total
