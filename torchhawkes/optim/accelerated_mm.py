"""Minorise-maximise steps, accelerated under a safeguard that keeps them monotone."""

import math
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from torchhawkes.optim import Vector

MEMORY = 10
PATIENCE = 10  # iterations over which the gain is judged
MAX_HALVINGS = 8
NEGLIGIBLE = 1e-3  # events
# Of what a plain step promises. An accelerator that gains less has a stale curvature, as it does
# where weights grow from near zero, so the plain step is tried too.
CRAWL = 0.01


class Point(NamedTuple):
    """The loss near ``values`` is at most a constant plus Σ costs θ − gains values log θ."""

    values: Vector
    loss: float
    gains: Vector
    costs: Vector

    def ratios(self) -> Vector:
        return np.divide(self.gains, self.costs, out=np.ones_like(self.costs), where=self.costs > 0)


class Minoriser(Protocol):
    """A mean of ``count`` terms, in parameters that are never negative, with a bound at each point.

    ``degrees`` is how many parameters multiply each other in the terms that hold each entry.
    """

    floors: Vector
    degrees: NDArray[np.int64]
    is_log: NDArray[np.bool_]
    is_weight: NDArray[np.bool_]
    count: int
    is_smooth: bool

    def __call__(self, values: Vector) -> Point: ...

    def step(self, point: Point) -> Vector: ...


class Accelerator(Protocol):
    def propose(self, point: Point) -> Point | None:
        """A point with a lower loss, if it finds one."""

    def state(self) -> Any:
        """What it remembers, for a checkpoint."""

    def restore(self, state: Any) -> None: ...


class QuasiNewton:
    """L-BFGS in the parameters' square roots, where a weight of zero is an ordinary minimum."""

    def __init__(self, surrogate: Minoriser, inverse: Callable[..., Any]) -> None:
        """``inverse(point, roots)`` multiplies by the inverse of a guess at the curvature."""
        self.surrogate, self.pairs = surrogate, deque[tuple[Vector, Vector, float]](maxlen=MEMORY)
        self.last: tuple[Vector, Vector] | None = None
        self.signs, self.inverse = np.ones_like(surrogate.floors), inverse

    def propose(self, point: Point) -> Point | None:
        roots = self.signs * np.sqrt(point.values)
        gradient = 2 * roots * (point.costs - point.gains)
        gradient[(point.values <= self.surrogate.floors) & (point.costs > point.gains)] = 0
        if self.last is not None:
            move, change = roots - self.last[0], gradient - self.last[1]
            if (curvature := _dot(move, change)) > 0:
                self.pairs.append((move, change, curvature))
        self.last = (roots, gradient)
        if not self.pairs:
            return None
        direction = self._direction(point, roots, gradient)
        decays, length = self.surrogate.is_log, 1.0
        if decays.any():  # a leap in a decay could land where the loss is flat
            length = 1 / max(1, 2 * np.abs(direction[decays] / roots[decays]).max())
        slope = _dot(direction, gradient)
        for _ in range(2 if slope < 0 else 0):
            tried = roots + length * direction
            found = self.surrogate(np.square(tried).clip(self.surrogate.floors))
            if found.loss < point.loss + 1e-4 * length * slope:
                self.signs = np.where(tried < 0, -1.0, 1.0)
                return found
            excess = found.loss - point.loss - length * slope
            length *= max(0.1, min(0.5, -length * slope / (2 * excess)))
        self.pairs.clear()
        return None

    def state(self) -> Any:
        return list(self.pairs), self.last, self.signs

    def restore(self, state: Any) -> None:
        pairs, self.last, self.signs = state
        self.pairs.extend(pairs)

    def _direction(self, point: Point, roots: Vector, gradient: Vector) -> Vector:
        inverse = self.inverse(point, roots)
        direction, weights = -gradient, []
        for move, change, curvature in reversed(self.pairs):
            weights.append(_dot(move, direction) / curvature)
            direction -= weights[-1] * change
        _, change, curvature = self.pairs[-1]
        direction = inverse(direction) * (curvature / max(_dot(change, inverse(change)), 1e-300))
        for move, change, curvature in self.pairs:
            direction += (weights.pop() - _dot(change, direction) / curvature) * move
        return direction


class Momentum:
    """A step from further along the last move, for a loss that has no gradient."""

    def __init__(self, surrogate: Minoriser) -> None:
        self.surrogate, self.age = surrogate, 0
        self.last: Vector | None = None

    def propose(self, point: Point) -> Point | None:
        last, self.last, self.age = self.last, point.values, self.age + 1
        if last is None or self.age < 2:
            return None
        onward = point.values + self.age / (self.age + 3) * (point.values - last)
        ahead = self.surrogate(onward.clip(point.values / 2))
        if math.isfinite(ahead.loss):
            found = self.surrogate(self.surrogate.step(ahead))
            if found.loss < point.loss:
                return found
        self.age = 0
        return None

    def state(self) -> Any:
        return self.last, self.age

    def restore(self, state: Any) -> None:
        self.last, self.age = state


def ascend(
    surrogate: Minoriser,
    accelerator: Accelerator | None,
    point: Point,
    history: list[float],
    iterations: int,
    tolerance: float,
    record: Callable[[Point], object],
) -> tuple[Point, bool]:
    """The best point, and whether it converged. ``record`` must add each loss to ``history``."""
    for _ in range(iterations):
        left = ((point.ratios() - 1) ** 2 * point.costs * point.values).sum() / 2
        is_done = len(history) > PATIENCE and history[-1 - PATIENCE] - point.loss < tolerance
        found = None
        if not (is_done or (left < 1e-4 * tolerance and surrogate.is_smooth)):
            found = accelerator.propose(point) if accelerator else None
            if found is None or (surrogate.is_smooth and point.loss - found.loss < CRAWL * left):
                plain = _towards(surrogate, point, surrogate.step(point))
                found = min(filter(None, (found, plain)), key=lambda own: own.loss, default=None)
        if found is None and (found := _revived(surrogate, point, tolerance)) is None:
            return _snapped(surrogate, point) or point, True
        record(point := found)
    return point, False


def _towards(surrogate: Minoriser, point: Point, target: Vector) -> Point | None:
    """``target``, or the first of ever shorter steps to it that lowers the loss.

    A full step can fail only by rounding, or where a decay moves along with the weights.
    """
    for _ in range(MAX_HALVINGS):
        if (found := surrogate(target)).loss < point.loss:
            return found
        if found.loss <= point.loss + 1e-14 * abs(point.loss):
            break
        target = (target + point.values) / 2
    return None


def _revived(surrogate: Minoriser, point: Point, tolerance: float) -> Point | None:
    """Lift weights that are too near zero to grow by a factor, although they should grow."""
    ratios, count = point.ratios(), surrogate.count
    is_wanted = surrogate.is_weight & (ratios > 1 + 1e-4) & (surrogate.degrees <= 2)
    safe = np.zeros_like(ratios)  # each alone is sure to gain up to here
    safe[is_wanted] = (ratios - 1)[is_wanted] / (ratios * point.gains)[is_wanted] / count
    is_stuck = safe > 10 * point.values
    if (
        not surrogate.is_smooth
        or ((ratios - 1) * safe * point.costs)[is_stuck].sum() < tolerance / 100
    ):
        return None
    return _towards(surrogate, point, np.where(is_stuck, safe, point.values))


def _snapped(surrogate: Minoriser, point: Point) -> Point | None:
    """Set weights to zero that are on their way there, if that loses nothing."""
    counts = point.values * point.costs * surrogate.count
    small = surrogate.is_weight & (counts < NEGLIGIBLE) & (point.values > 0)
    falling = small & (point.ratios() < 1)
    # In a group that fades, one member may be rising towards the others, so all are tried first.
    for fading in (small, falling) if (small != falling).any() else (falling,):
        if (
            fading.any()
            and (found := surrogate(np.where(fading, 0, point.values))).loss <= point.loss
        ):
            return found
    return None


def _dot(first: Vector, second: Vector) -> float:
    """Without BLAS, whose threads would go on spinning during the next pass."""
    return float(np.einsum("i,i", first, second))
