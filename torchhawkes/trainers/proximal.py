"""Accelerated proximal gradient descent, for every penalty."""

import math

import numpy as np
import torch

from torchhawkes.losses import Loss
from torchhawkes.losses.penalties import Penalty
from torchhawkes.optim import Vector
from torchhawkes.trainers.capabilities import Feature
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

    serves = Feature.GRADIENTS & ~Feature.OWN_WEIGHTS | Feature.PENALTIES | Feature.BACKGROUND
    serves |= Feature.ROOTS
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
        here = best = Position(start.point, *objective.unpenalised(start.point))
        step, least, ahead = _Step(objective, here), start.value, here
        pace, age, slope = 0.5, 0, math.inf
        for _ in range(iterations):
            while pace > LEAST_PACE:
                point = step.take(ahead, pace)
                newest, move = Position(point, *objective.unpenalised(point)), point - ahead.point
                allowed = ahead.gradient @ move + (move**2 / step.sizes).sum() / (2 * pace)
                if newest.value <= ahead.value + allowed + 1e-15 * abs(ahead.value):
                    break
                pace /= 2
            else:
                break
            total = newest.value + objective.penalty_at(point)
            slope = np.abs(move / step.sizes**0.5).max() / pace
            age = 0 if total > least else age + 1
            if total <= least:
                best, least = newest, total
            record(least)
            if slope <= self.flat_slope and age:
                break
            onward = (point + age / (age + 3) * (point - here.point)).clip(step.lower, step.upper)
            here = ahead = newest
            if age > 1 and math.isfinite((found := objective.unpenalised(onward))[0]):
                ahead = Position(onward, *found)
            pace *= GROWTH
        if (
            (best.point <= step.lower) & (step.lower > objective.lower)
            | (best.point >= step.upper) & (step.upper < objective.upper)
        ).any():
            slope = math.inf  # it is held by this round's limits only
        return best._replace(value=least), slope


class _Step:
    """A gradient step, then the penalty's shrinkage, within one round's limits."""

    def __init__(self, objective: Objective, start: Position) -> None:
        self.objective, self.part = objective, objective.model.adjacency.quantity
        reach = np.where(objective.is_log, TRUST, np.inf)
        self.lower = np.maximum(objective.lower, start.point - reach)
        self.upper = np.minimum(objective.upper, start.point + reach)
        self.sizes = (
            objective.natural_steps(start.point, start.gradient, objective.unpenalised) ** 2
        )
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
