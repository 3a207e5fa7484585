"""Newton's method under bounds, with a curvature that is approximate and kept for several steps."""

import itertools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from numpy.typing import NDArray

from torchhawkes.optim import batched_blocks
from torchhawkes.optim.arrays import Array, device_of, library, placed

WIDEST = math.log(10)  # the most that a logarithm moves in one step
LEAST_SHARE = 0.1  # that is left of an entry with a positive floor after one step
HOPS = (0.1, 0.5, 2.0)  # how far up a valley to start again, in units of roughness
TRIES = 6  # lengths of one step
SLOW = 0.25  # if more than this share of the gain is left after a step, the curvature is renewed


class Position(NamedTuple):
    point: Array
    value: float
    gradient: Array

    def on(self, device: torch.device | None) -> "Position":
        """With tensors on ``device``, or else with arrays."""
        return Position(placed(self.point, device), self.value, placed(self.gradient, device))


class Problem(Protocol):
    """A function with its gradient, the range of each entry, and which entries are logarithms."""

    is_log: NDArray[np.bool_]

    @property
    def lower(self) -> Array: ...

    @property
    def upper(self) -> Array: ...

    def __call__(self, point: Array) -> tuple[float, Array]: ...


class Curvature(Protocol):
    """``order`` sorts the entries into groups of ``own``, and then the shared ones."""

    order: NDArray[np.int64]
    own: int

    def at(self, point: Array) -> Array:
        """Positive blocks near the curvature at ``point``, as `blocks` takes them."""

    def refine(self) -> bool:
        """Be more precise from now on. False if it cannot."""


def descend(
    problem: Problem,
    curvature: Curvature,
    here: Position,
    iterations: int,
    tolerance: float,
    record: Callable[[float], None],
    rounding: float = 0.0,
) -> tuple[Position, bool | None]:
    """Take steps that each lower the value.

    Args:
        rounding: The value's own error. A smaller gain cannot be seen in the value, so such steps
            are taken on the gradient's word, for as long as what is left to gain keeps shrinking.

    Returns:
        The last position, and whether less than ``tolerance`` is left to gain there. None means
        that no step helps.
    """
    own, floors, ceilings = curvature.own, problem.lower, problem.upper
    xp, device, solver = library(floors), device_of(floors), _solver(floors)
    order, is_log = placed(curvature.order, device), placed(problem.is_log, device)
    radii, last = placed(np.where(problem.is_log, 1.0, np.inf), device), xp.zeros_like(floors)
    is_floored = (floors > 0) & ~is_log
    blocks, age, before, step = curvature.at(here.point), 0, math.inf, xp.empty_like(floors)
    while iterations:
        point, value, gradient = here
        lows = xp.maximum(floors, xp.where(is_floored, LEAST_SHARE * point, point - radii))
        highs = xp.minimum(ceilings, point + radii)
        given = (x[order] for x in (gradient, lows - point, highs - point))
        step[order], gain, is_exact = solver.bounded_step(blocks, own, *given)
        is_unseen = is_exact and gain < rounding
        if (is_exact and gain < tolerance) or (is_unseen and gain > SLOW * before):
            return here, True
        if age > 1 and gain > SLOW * before:
            blocks, age = curvature.at(point), 0
            continue
        mark = here._replace(value=value + rounding) if is_unseen else here
        there, length = (
            _along(problem, mark, step, gain, (lows, highs)) if gain > 0 else (None, 0.0)
        )
        is_poor = there is None or length < 1
        if there is None and not age and not curvature.refine():
            return here, None
        if there is not None:
            iterations, here, before = iterations - 1, there, gain
            record(here.value)
            move = here.point - point
            # A logarithm that turns back has gone too far, and one at its limit could go further.
            radii = xp.where(
                move * last < 0, radii / 2, xp.where(xp.abs(move) > 0.99 * radii, 2 * radii, radii)
            )
            radii, last = xp.where(is_log, radii.clip(0.01, WIDEST), np.inf), move
            is_poor |= not 0.6 < (value - here.value) / gain < 1.4 and gain > 1e-4
        if is_poor:
            blocks, age = curvature.at(here.point), 0
        else:
            solver.update(blocks, own, move[order], (here.gradient - gradient)[order])
            age += 1
    return here, False


def hop(
    problem: Problem, curvature: Curvature, here: Position, entries: list[int], roughness: float
) -> Position:
    """The lowest of the minima near the one at ``here``, for a function with kinks in ``entries``.

    It descends from points along each entry's valley, where the others follow that entry.

    Args:
        roughness: About how much the kinks raise and lower the function.
    """
    xp, bounded_step = library(here.point), _solver(here.point).bounded_step
    order = placed(curvature.order, device_of(here.point))
    blocks, best = curvature.at(here.point), here
    room = [(bound - here.point)[order] for bound in (problem.lower, problem.upper)]

    def tilted(entry: int, force: float) -> tuple[Array, float]:
        gradient, step = 1 * here.gradient, xp.empty_like(here.point)
        gradient[entry] -= force
        step[order], gain, _ = bounded_step(blocks, curvature.own, gradient[order], *room)
        return (here.point + step).clip(problem.lower, problem.upper), gain

    for entry, force in itertools.product(entries, (roughness**0.5, -(roughness**0.5))):
        rise = tilted(entry, force)[1]
        for height in HOPS if rise > 1e-6 * roughness else ():
            point = tilted(entry, force * (height * roughness / rise) ** 0.5)[0]
            start = Position(point, *problem(point))
            if start.value < here.value + 10 * HOPS[-1] * roughness:
                found = descend(problem, curvature, start, 15, 1e-3 * roughness, lambda _: None)[0]
                best = found if found.value < best.value - 1e-3 * roughness else best
    return best


def _solver(like: Array) -> Any:
    """The module that solves blocks of this kind. That for arrays is compiled."""
    if device_of(like) is not None:
        return batched_blocks
    from torchhawkes.optim import blocks

    return blocks


def _along(
    problem: Problem, here: Position, step: Array, gain: float, bounds: tuple[Array, Array]
) -> tuple[Position | None, float]:
    """The first of ever shorter steps that gains enough, and its length."""
    xp, length, slope = library(step), 1.0, None
    for _ in range(TRIES):
        point = (here.point + length * step).clip(*bounds)
        if length == 1:  # land on a bound exactly, whatever the rounding
            point = xp.where(step <= bounds[0] - here.point, bounds[0], point)
            point = xp.where(step >= bounds[1] - here.point, bounds[1], point)
        found = Position(point, *problem(point))
        # The slope is at most twice the gain that was expected, so a good step need not read it.
        if found.value < here.value - 2e-4 * gain:
            return found, length
        slope = slope or float(xp.einsum("i,i", step, here.gradient))
        if found.value < here.value + 1e-4 * length * slope:
            return found, length
        excess = found.value - here.value - length * slope
        length *= max(0.1, min(0.5, -length * slope / (2 * excess))) if excess > 0 else 0.5
    return None, 0.0
