"""Accelerated proximal gradient descent, for every penalty."""

import math
from typing import Any

import numpy as np
import torch

from torchhawkes.losses import Loss
from torchhawkes.losses.penalties import Penalty
from torchhawkes.optim import Vector
from torchhawkes.trainers.capabilities import UNPENALISED, Feature
from torchhawkes.trainers.descent import TRUST, Descent, Position, Record
from torchhawkes.trainers.objective import Objective

GROWTH, LEAST_PACE = 1.1, 1e-14


class Proximal(Descent):
    """Minimise an exact loss plus any penalty, with exact zeros or exactly low rank.

    This is FISTA in steps scaled by curvature, with backtracking, and with a restart whenever the
    momentum stops helping. Shapes are learned alongside the weights.

    Args:
        loss, max_iterations, tolerance, progress: As in `LBFGS`.
        penalty: Any of `penalties`, or a sum of them.

    Example:
        >>> events = th.Hawkes(2, baseline=0.5, adjacency=[[0, 0], [0.6, 0]]).simulate(2000)
        >>> trainer = th.trainers.Proximal(penalty=th.penalties.Group(0.05))
        >>> (th.fit(th.Hawkes(2), events, trainer).model.branching_matrix() > 0).tolist()
        [[False, False], [True, False]]
    """

    serves = Feature.DEMANDS & ~Feature.SURFACE
    # Only weights that are parameters themselves can be shrunk. The others follow a gradient.
    conflicts = (
        *(
            Feature.OWN_WEIGHTS | x
            for x in (Feature.GROUP, Feature.NUCLEAR, Feature.LINK | Feature.L1)
        ),
        *UNPENALISED,
    )
    rank = 6

    def __init__(
        self,
        loss: Loss | None = None,
        max_iterations: int = 10_000,
        tolerance: float = 1e-10,
        progress: bool = True,
        penalty: Penalty | None = None,
    ) -> None:
        super().__init__(loss, max_iterations, tolerance, progress, penalty)

    def descend(
        self, objective: Objective, start: Position, iterations: int, record: Record
    ) -> tuple[Position, float]:
        adjacency = objective.model.adjacency
        shrinks = adjacency.is_direct and adjacency.quantity in objective.pieces
        smooth = objective.unpenalised if shrinks else objective
        here = best = Position(start.point, *smooth(start.point))
        step = (_Shrinking if shrinks else _Step)(objective, here, smooth)
        least, ahead = start.value, here
        pace, age, slope = 0.5, 0, math.inf
        for _ in range(iterations):
            while pace > LEAST_PACE:
                point = step.take(ahead, pace)
                newest, move = Position(point, *smooth(point)), point - ahead.point
                allowed = ahead.gradient @ move + (move**2 / step.sizes).sum() / (2 * pace)
                if newest.value <= ahead.value + allowed + 1e-15 * abs(ahead.value):
                    break
                pace /= 2
            else:
                break
            total = newest.value + (objective.penalty_at(point) if shrinks else 0)
            slope = np.abs(move / step.sizes**0.5).max() / pace
            age = 0 if total > least else age + 1
            if total <= least:
                best, least = newest, total
            record(least)
            if slope <= self.flat_slope and age:
                break
            onward = (point + age / (age + 3) * (point - here.point)).clip(step.lower, step.upper)
            here = ahead = newest
            if age > 1 and math.isfinite((found := smooth(onward))[0]):
                ahead = Position(onward, *found)
            pace *= GROWTH
        if (
            (best.point <= step.lower) & (step.lower > objective.lower)
            | (best.point >= step.upper) & (step.upper < objective.upper)
        ).any():
            slope = math.inf  # it is held by this round's limits only
        return best._replace(value=least), slope


class _Step:
    """A gradient step on the ``smooth`` part of the objective, within one round's limits."""

    def __init__(self, objective: Objective, start: Position, smooth: Any) -> None:
        reach = np.where(objective.is_log, TRUST, np.inf)
        self.lower = np.maximum(objective.lower, start.point - reach)
        self.upper = np.minimum(objective.upper, start.point + reach)
        self.sizes = objective.natural_steps(start.point, start.gradient, smooth) ** 2

    def take(self, origin: Position, pace: float) -> Vector:
        return (origin.point - pace * self.sizes * origin.gradient).clip(self.lower, self.upper)


class _Shrinking(_Step):
    """That step, and then the penalty's shrinkage."""

    def __init__(self, objective: Objective, start: Position, smooth: Any) -> None:
        super().__init__(objective, start, smooth)
        self.objective, self.part = objective, objective.model.adjacency.quantity
        self.piece = objective.pieces[self.part]
        squares = self.part.scale.double().cpu().square()
        self.steps = objective.penalty.even(
            torch.from_numpy(self.sizes[self.piece]).view_as(squares) * squares
        )
        self.memory = torch.zeros_like(squares)
        self.sizes[self.piece] = (self.steps / squares).flatten().numpy()

    def take(self, origin: Position, pace: float) -> Vector:
        point, model = origin.point - pace * self.sizes * origin.gradient, self.objective.model
        scale, mask = self.part.scale.double().cpu(), model.adjacency.mask
        weights = torch.from_numpy(point[self.piece]).view_as(scale) * scale
        allowed = (model.link is not None, None if mask is None else mask.cpu())
        shrunk = self.objective.penalty.shrink(weights, pace * self.steps, *allowed, self.memory)
        point[self.piece] = (shrunk / scale).flatten().numpy()
        return point.clip(self.lower, self.upper)
