"""Minorise-maximise steps, accelerated under a safeguard that keeps them monotone."""

import math
from collections import deque
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from torchhawkes.optim import Vector
from torchhawkes.packing import snapshot
from torchhawkes.trainers.checkpoint import Saver
from torchhawkes.trainers.mm.curvature import Curvature
from torchhawkes.trainers.mm.surrogate import Point, Surrogate

MEMORY = 10
PATIENCE = 10  # iterations over which the gain is judged
MAX_HALVINGS = 8
NEGLIGIBLE = 1e-3  # events


class Accelerator(Protocol):
    def propose(self, point: Point) -> Point | None:
        """A point with a lower loss, if it finds one."""

    def state(self) -> Any:
        """What it remembers, for a checkpoint."""

    def restore(self, state: Any) -> None: ...


class QuasiNewton:
    """L-BFGS in the parameters' square roots, where a weight of zero is an ordinary minimum."""

    def __init__(self, surrogate: Surrogate) -> None:
        self.surrogate, self.pairs = surrogate, deque[tuple[Vector, Vector, float]](maxlen=MEMORY)
        self.last: tuple[Vector, Vector] | None = None
        self.signs, self.curvature = np.ones_like(surrogate.floors), Curvature(surrogate)

    def propose(self, point: Point) -> Point | None:
        roots = self.signs * np.sqrt(point.values)
        gradient = 2 * roots * (point.costs - point.pulls)
        gradient[(point.values <= self.surrogate.floors) & (point.costs > point.pulls)] = 0
        if self.last is not None:
            move, change = roots - self.last[0], gradient - self.last[1]
            if (curvature := _dot(move, change)) > 0:
                self.pairs.append((move, change, curvature))
        self.last = (roots, gradient)
        if not self.pairs:
            return None
        direction = self._direction(point, roots, gradient)
        decays, length = self.surrogate.is_decay, 1.0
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
        inverse = self.curvature.inverse(point, roots)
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

    def __init__(self, surrogate: Surrogate) -> None:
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
    surrogate: Surrogate,
    accelerator: Accelerator | None,
    history: list[float],
    iterations: int,
    tolerance: float,
    tick: Callable[[float], object],
    saver: Saver,
) -> bool:
    """Improve the model, adding each loss to ``history``. Returns whether it converged."""

    def state() -> dict[str, Any]:
        own = {"values": point.values, "history": history, "memory": surrogate.memory()}
        inner = accelerator.state() if accelerator else None
        return {**own, "model": snapshot(surrogate.model), "accelerator": inner}

    values, has_converged = surrogate.read().clip(surrogate.floors), False
    if saved := saver.found:
        values = saved["values"]
        for own, kept in zip(surrogate.memory(), saved["memory"], strict=True):
            own[:] = kept
        if accelerator:
            accelerator.restore(saved["accelerator"])
    if math.isinf((point := surrogate(values)).loss):
        raise ValueError(surrogate.refusal)
    history += [] if history else [point.loss]
    for _ in range(iterations):
        left = ((point.ratios() - 1) ** 2 * point.costs * point.values).sum() / 2
        is_done = len(history) > PATIENCE and history[-1 - PATIENCE] - point.loss < tolerance
        found = None
        if not (is_done or (left < 1e-4 * tolerance and not surrogate.penalty.nuclear)):
            found = accelerator.propose(point) if accelerator else None
            found = found or _towards(surrogate, point, surrogate.step(point))
        if found is None and (found := _revived(surrogate, point, tolerance)) is None:
            has_converged = True
            break
        point = found
        history.append(point.loss)
        tick(point.loss)
        saver.offer(state)
    if has_converged and (found := _snapped(surrogate, point)):
        point, history[-1] = found, found.loss
    surrogate.write(point.values)
    return has_converged


def _towards(surrogate: Surrogate, point: Point, target: Vector) -> Point | None:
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


def _revived(surrogate: Surrogate, point: Point, tolerance: float) -> Point | None:
    """Lift weights that are too near zero to grow by a factor, although they should grow."""
    ratios, count = point.ratios(), surrogate.events.num_scored
    is_wanted = surrogate.is_weight & (ratios > 1 + 1e-4) & (surrogate.degrees <= 2)
    safe = np.zeros_like(ratios)  # each alone is sure to gain up to here
    safe[is_wanted] = (ratios - 1)[is_wanted] / (ratios * point.pulls)[is_wanted] / count
    is_stuck = safe > 10 * point.values
    if (
        surrogate.penalty.nuclear
        or ((ratios - 1) * safe * point.costs)[is_stuck].sum() < tolerance / 100
    ):
        return None
    return _towards(surrogate, point, np.where(is_stuck, safe, point.values))


def _snapped(surrogate: Surrogate, point: Point) -> Point | None:
    """Set weights to zero that are on their way there, if that loses nothing."""
    counts = point.values * point.costs * surrogate.events.num_scored
    fading = surrogate.is_weight & (counts < NEGLIGIBLE) & (point.ratios() < 1) & (point.values > 0)
    if fading.any() and (found := surrogate(np.where(fading, 0, point.values))).loss <= point.loss:
        return found
    return None


def _dot(first: Vector, second: Vector) -> float:
    """Without BLAS, whose threads would go on spinning during the next pass."""
    return float(np.einsum("i,i", first, second))
