"""One worker's part of the problem."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from torchhawkes.optim import Vector

Function = Callable[[Vector], tuple[float, Vector]]

PROBE, PROBES = 1e-4, 8
MAX_ITERATIONS = 100


class Local:
    """A smooth ``function`` with its gradient, plus Σ l1 |x|, between bounds.

    Args:
        reach: How far each entry may move in one round.
    """

    def __init__(
        self, function: Function, lower: Vector, upper: Vector, l1: Vector, reach: Any = math.inf
    ) -> None:
        self.function = function
        self.lower = lower
        self.upper = upper
        self.l1 = l1
        self.reach = reach
        self.is_split = (l1 > 0) & (lower < 0)

    def value(self, point: Vector) -> float:
        return self.function(point)[0] + float((self.l1 * np.abs(point)).sum())

    def curvature(self, point: Vector) -> float:
        """About the greatest, by the power method on differences of the gradient."""
        slope, direction = self.function(point)[1], np.random.default_rng(0).random(len(point))
        size = 0.0
        for _ in range(PROBES):
            moved = point + PROBE * direction / np.linalg.norm(direction)
            direction = self.function(moved.clip(self.lower, self.upper))[1] - slope
            if not (size := float(np.linalg.norm(direction))):
                break
        return size / PROBE

    def solve(
        self, center: Vector, weight: float, start: Vector, precision: float
    ) -> tuple[Vector, float]:
        """The minimum with ``weight / 2 * |x - center|²`` added, and its own value there.

        An entry with a kink at zero is the difference of two that are never negative.
        """
        from scipy.optimize import Bounds, minimize

        split, size, values = self.is_split, len(start), dict[bytes, float]()
        lower = np.maximum(self.lower, start - self.reach)
        upper = np.minimum(self.upper, start + self.reach)

        def halves(positive: Vector, negative: Vector) -> Vector:
            return np.append(
                np.where(split, positive.clip(min=0), positive), (-negative[split]).clip(min=0)
            )

        def joined(parts: Vector) -> Vector:
            point = parts[:size].copy()
            point[split] -= parts[size:]
            return point

        def evaluate(parts: Vector) -> tuple[float, Vector]:
            value, slope = self.function(point := joined(parts))
            if math.isinf(value):  # far uphill, so the line search steps back
                return 1e3 + abs(max(values.values(), default=0)), np.zeros_like(parts)
            values[parts.tobytes()] = value = value + (costs * parts).sum()
            slope = slope + weight * (point - center)
            value += weight / 2 * np.square(point - center).sum()
            return value, np.append(slope, -slope[split]) + costs

        costs = np.append(self.l1, self.l1[split])
        found = minimize(
            evaluate,
            halves(start, start),
            jac=True,
            method="L-BFGS-B",
            bounds=Bounds(halves(lower, upper), halves(upper, lower)),
            options={
                "maxiter": MAX_ITERATIONS,
                "maxcor": 20,
                "ftol": 0,
                "gtol": precision,
                "maxls": 8,
            },
        )
        point = joined(found.x)
        return point, float(values.get(found.x.tobytes()) or self.value(point))
