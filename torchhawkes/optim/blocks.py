"""Newton steps under bounds, for a curvature of blocks with a shared border.

The unknowns are D groups of P, which do not interact, followed by S that all groups share.
``blocks[i]`` is group i's share of the curvature, ``[P + S, P + S]``, with the shared ones last.
"""

import numpy as np

from torchhawkes.ops.cpu.runtime import Array, jit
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
    held = np.zeros(len(gradient), np.int8)  # -1 at the lower bound, and 1 at the upper
    for n in range(len(held)):
        held[n] = -int(lower[n] >= 0 and gradient[n] > 0) + int(upper[n] <= 0 and gradient[n] < 0)
    step, derivs, is_exact = np.zeros(len(held)), gradient, False
    for sweep in range(MAX_SWEEPS):
        for n in range(len(held)):
            step[n] = lower[n] if held[n] < 0 else upper[n] if held[n] > 0 else 0.0
        step += _solve(blocks, own, held, -(gradient + product(blocks, own, step)))
        derivs, added, wrong = gradient + product(blocks, own, step), 0, 0
        for n in range(len(held)):
            if held[n] == 0 and not lower[n] <= step[n] <= upper[n]:
                held[n], added = -1 if step[n] < lower[n] else 1, added + 1
            elif held[n] * derivs[n] > 0 and lower[n] < upper[n]:
                held[n], wrong = 0 if sweep < FREE_SWEEPS else held[n], wrong + 1
        is_exact = added + wrong == 0
        if is_exact or (added == 0 and sweep >= FREE_SWEEPS):
            break
    step = np.minimum(np.maximum(step, lower), upper)
    return step, -_dot(step, gradient + product(blocks, own, step) / 2), is_exact


@jit
def product(blocks: Array, own: int, vector: Array) -> Array:
    """The curvature times ``vector``."""
    found, first = np.zeros(len(vector)), len(blocks) * own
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
    first, errors = len(blocks) * own, change - product(blocks, own, move)
    total = _dot(move, change - errors)
    for i in range(len(blocks)):
        block, moved, error = blocks[i], _part(move, i, own, first), _part(errors, i, own, first)
        expected = np.empty(len(block))
        for row in range(len(block)):
            expected[row] = _dot(block[row], moved)
        guessed = _dot(moved, expected)
        if guessed > 1e-12 * total:
            error[own:] *= guessed / total
            # Powell's damping keeps the block positive where the loss curves the other way.
            found = expected + error * (0.8 * guessed / max(-_dot(moved, error), 0.8 * guessed))
            seen = _dot(moved, found)
            for row in range(len(block)):
                gained, lost = found[row] / seen, expected[row] / guessed
                for column in range(len(block)):
                    block[row, column] += gained * found[column] - lost * expected[column]


@jit
def _solve(blocks: Array, own: int, held: Array, wanted: Array) -> Array:
    """The solution for the entries that are not held, by the Schur complement of the blocks."""
    first, found = len(blocks) * own, np.zeros(len(wanted))
    shared = np.flatnonzero(held[first:] == 0)
    corner, least = np.zeros((len(shared) + 1, len(shared))), np.zeros(len(shared))
    factors, frees = [], []
    for i in range(len(blocks)):
        free = np.flatnonzero(held[i * own : (i + 1) * own] == 0)
        chosen, count = np.concatenate((free, own + shared)), len(free)
        lower = np.zeros((len(chosen) + 1, len(chosen)))  # with the right-hand side as a last row
        for row in range(len(chosen)):
            for column in range(row + 1):
                lower[row, column] = blocks[i, chosen[row], chosen[column]]
        for row in range(count):
            lower[-1, row] = wanted[i * own + free[row]]
        for row in range(len(shared)):
            least[row] += lower[count + row, count + row]
        _eliminate(lower, count, np.diag(lower)[:count].copy())
        corner += lower[count:, count:]
        factors.append(lower)
        frees.append(free)
    for row in range(len(shared)):
        corner[-1, row] += wanted[first + shared[row]]
    _eliminate(corner, len(shared), least)
    border = _substitute(corner, len(shared), np.zeros(0))
    for row in range(len(shared)):
        found[first + shared[row]] = border[row]
    for i in range(len(blocks)):
        values = _substitute(factors[i], len(frees[i]), border)
        for row in range(len(frees[i])):
            found[i * own + frees[i][row]] = values[row]
    return found


@jit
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


@jit
def _substitute(lower: Array, count: int, known: Array) -> Array:
    """Back substitution for the first ``count`` unknowns, given the ``known`` ones after them."""
    values = np.concatenate((lower[-1, :count], known))
    for row in range(len(values) - 1, -1, -1):
        if row < count:
            values[row] /= lower[row, row]
        for column in range(min(row, count)):
            values[column] -= lower[row, column] * values[row]
    return values


@jit
def _part(vector: Array, group: int, own: int, first: int) -> Array:
    return np.concatenate((vector[group * own : (group + 1) * own], vector[first:]))


@jit
def _dot(first: Array, second: Array) -> float:
    """Without BLAS, whose threads would go on spinning during the next pass."""
    total = 0.0
    for n in range(len(first)):
        total += first[n] * second[n]
    return total
