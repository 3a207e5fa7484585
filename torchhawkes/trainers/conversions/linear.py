"""The two linear scores of each click, as a function of one flat vector, and its optimiser."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchhawkes.data import Clicks
from torchhawkes.models.conversions.delays import MAX_SPREAD, Claims
from torchhawkes.models.conversions.model import CLICKS_AT_ONCE, Conversions
from torchhawkes.optim import Vector
from torchhawkes.trainers.checkpoint import Journal, Saver

Gain = Callable[[Tensor], tuple[float, Tensor]]  # of the scores: a log-likelihood and its gradient


class Linear:
    """A point holds the weights of the slots in use, the slopes and the intercept, in pairs.

    Each is scaled to about unit curvature. Features are centred, which keeps the intercept from
    moving with every common category.
    """

    def __init__(self, clicks: Clicks, regularization: float) -> None:
        self.clicks, self.regularization, self.passes = clicks, regularization, 0
        seen = self._scatter(clicks.slots, np.ones((len(clicks), 2)), 2**clicks.bits)[:, 0]
        self.used = np.flatnonzero(seen)
        numbers = (np.cumsum(seen > 0) - 1).astype(np.int32)
        self.slots = np.empty_like(clicks.slots)
        for first in range(0, len(clicks), CLICKS_AT_ONCE):
            piece = slice(first, first + CLICKS_AT_ONCE)
            self.slots[piece] = numbers[clicks.slots[piece]]
        self.means, spreads = clicks.values.mean(0), clicks.values.std(0)
        self.spreads = np.where(spreads > 1e-12 * np.abs(self.means), spreads, np.inf)
        self.values = torch.from_numpy((clicks.values - self.means) / self.spreads)
        self.shares = np.concatenate([seen[self.used] / len(clicks), 0 * self.means])
        counts = np.concatenate([seen[self.used], np.full(len(self.means) + 1, len(clicks))])
        chance = min(clicks.num_conversions / len(clicks), 0.9)
        self.steps = (counts * chance + regularization)[:, None] ** -0.5

        lags = (clicks.conversions - clicks.times)[clicks.converted]
        delay = lags.mean() if lags.any() else clicks.events.duration / 100
        self.origin = torch.tensor(
            [math.log(chance / (1 - chance)), -math.log(delay)], dtype=torch.float64
        )
        self.start = np.zeros(2 * len(counts))

    def scores(self, point: Vector) -> Tensor:
        from torchhawkes.ops.cpu.conversions import gather
        from torchhawkes.ops.cpu.runtime import in_parallel

        weights, scores = self._weights(point), np.empty((len(self.slots), 2))
        in_parallel(
            lambda *span: gather(self.slots[slice(*span)], weights, scores[slice(*span)]),
            len(scores),
            cost=2 * self.slots.shape[1],
        )
        rest = torch.from_numpy(weights[len(self.used) :])
        total = torch.from_numpy(scores).addmm_(self.values, rest[:-1]).add_(rest[-1])
        return total.clamp_(-MAX_SPREAD, MAX_SPREAD).add_(self.origin)

    def loss(self, gain: Gain, point: Vector) -> tuple[float, Vector]:
        """The penalty less ``gain``, and its gradient."""
        value, slopes = gain(self.scores(point))
        self.passes += 1
        weights = self._weights(point)[:-1]
        hashed = self._scatter(self.slots, slopes.numpy(), len(self.used))
        total = slopes.sum(0).numpy()
        rest = np.vstack([hashed, (self.values.T @ slopes).numpy()]) - self.shares[:, None] * total
        gradient = np.vstack([self.regularization * weights - rest, -total]) * self.steps
        return self.regularization / 2 * np.square(weights).sum() - value, gradient.ravel()

    @torch.no_grad()
    def write(self, point: Vector, model: Conversions) -> None:
        weights = self._weights(point)
        slopes = weights[len(self.used) : -1] / self.spreads[:, None]
        model.feature_names = list(self.clicks.feature_names)
        model.set_numeric(self.clicks.numeric_names)
        model.weights.zero_()[self.used] = torch.from_numpy(weights[: len(self.used)]).to(
            model.weights
        )
        model.slopes.copy_(torch.from_numpy(slopes))
        model.intercept.copy_(self.origin + torch.from_numpy(weights[-1] - self.means @ slopes))

    def _weights(self, point: Vector) -> Vector:
        weights = point.reshape(-1, 2) * self.steps
        weights[-1] -= np.einsum("i,ij->j", self.shares, weights[:-1])
        return weights

    @staticmethod
    def _scatter(slots: Any, slopes: Vector, size: int) -> Vector:
        from torchhawkes.ops.cpu.conversions import scatter
        from torchhawkes.ops.cpu.runtime import add_up, in_parallel

        def part(begin: int, end: int) -> tuple[Vector]:
            scatter(slots[begin:end], slopes[begin:end], totals := np.zeros((size, 2)))
            return (totals,)

        return add_up(in_parallel(part, len(slots), cost=2 * slots.shape[1]))[0]


def by_pieces(
    score: Callable[[Tensor, Claims], Tensor], claims: Claims, scores: Tensor
) -> tuple[float, Tensor]:
    """A sum over the clicks and its gradient, with little memory for autograd."""
    total, slopes = 0.0, torch.empty_like(scores)
    for own, into, *rest in zip(
        *(x.split(CLICKS_AT_ONCE) for x in (scores, slopes, *claims)), strict=True
    ):
        columns = own.T.contiguous().requires_grad_()
        (value := score(columns.T, Claims(*rest))).backward()
        assert columns.grad is not None
        into.copy_(columns.grad.T)
        total += value.item()
    return total, slopes


def minimise(
    loss: Callable[[Vector], tuple[float, Vector]],
    start: Vector,
    iterations: int,
    tolerance: float,
    record: Callable[[float], None] = lambda value: None,
    journal: Journal | None = None,
) -> tuple[Vector, bool]:
    """L-BFGS, until five iterations gain less than ``tolerance``. Also whether they did.

    With a ``journal`` it goes in rounds, and takes up the one that was interrupted.
    """
    from scipy.optimize import minimize

    journal = journal or Journal(Saver())
    point, losses = journal.saver.found.get("point", start), journal.saver.found.get("losses", [])
    for value in losses:
        record(value)

    def finite(point: Vector) -> tuple[float, Vector]:
        value, gradient = journal.recall(point) or journal.keep(point, loss(point))
        return (value, gradient) if math.isfinite(value) else (1e30, np.zeros_like(point))

    def after_iteration(intermediate_result: Any) -> None:
        losses.append(intermediate_result.fun)
        record(losses[-1])
        if len(losses) > 5 and losses[-6] - losses[-1] < tolerance:
            raise StopIteration

    def opening() -> dict[str, Any]:
        return {"point": point, "losses": list(losses)}

    while (length := int(min(iterations - len(losses), journal.longest_round(len(start))))) > 0:
        journal.begin(opening)
        limits = {"maxiter": length, "maxfun": 10 * length + 50, "ftol": 1e-15, "gtol": 1e-6}
        with torch.enable_grad():
            found = minimize(
                finite, point, jac=True, method="L-BFGS-B", callback=after_iteration, options=limits
            )
        point = found.x
        if found.status != 1 or not found.nit:
            return point, True
    return point, False
