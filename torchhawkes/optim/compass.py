"""Minimising without a gradient, for shapes with local optima or jumps."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

Vector = NDArray[np.float64]
MAX_MOVES = 12  # in one direction, at one size of step


def compass(
    cost: Callable[[Vector], float], finest: Vector, step: float = 0.5
) -> tuple[Vector, float]:
    """From zero, walk along each axis while that helps, and halve the step down to ``finest``."""
    point = np.zeros(len(finest))
    least = cost(point)
    while (axes := np.flatnonzero(finest <= step)).size:
        for axis in axes:
            for sign in (1, -1):
                before = least
                for _ in range(MAX_MOVES):
                    trial = point.copy()
                    trial[axis] += sign * step
                    if not (value := cost(trial)) < least:
                        break
                    point, least = trial, value
                if least < before:
                    break
        step /= 2
    return point, least
