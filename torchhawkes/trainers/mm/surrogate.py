"""The likelihood's minoriser, from gradients alone.

For a parameter θ in which the intensity is linear, θ times the gradient of Σ log λ is the sum of
the responsibilities that fall to it, and the gradient of ∫ λ is its exposure. So one fused pass
gives the whole E-step, and no responsibility is ever stored.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchhawkes.core.checks import OutOfRange
from torchhawkes.core.parameters import Role, learned
from torchhawkes.data import Data, Events
from torchhawkes.losses.penalties import Penalty
from torchhawkes.models import Hawkes, intensities, store_sums
from torchhawkes.optim import Vector
from torchhawkes.optim.accelerated_mm import Point
from torchhawkes.optim.flat import Flat, joined

MAX_RATIO = 10.0  # of a shape, in one step
LINEAR = (Role.RATE, Role.WEIGHT, Role.FACTOR)  # any other entry is the exponential of its raw


class Surrogate(Flat):
    """The penalised NLL per event, in one flat vector of parameters that are never negative.

    Attributes:
        floors: The least value of each entry.
        degrees: How many parameters multiply each other in the terms that hold each entry.
        is_weight: Which entries belong to the adjacency.
        refusal: Why the latest point with an infinite loss has one.
    """

    passes = 0
    refusal = "The loss is not finite at the starting values. Leave them to the data."

    def __init__(self, model: Hawkes, events: Data, penalty: Penalty) -> None:
        super().__init__(learned(model))
        self.model, self.events, self.penalty = model, events, penalty
        self.count, self.is_smooth = events.num_scored, not penalty.nuclear
        self.is_weight = self.has_role(Role.WEIGHT, Role.FACTOR)
        self.is_log = ~self.has_role(*LINEAR)
        self.floors = np.where(self.is_log, np.exp(self.lower).clip(min=1e-12), self.lower)
        self.ceilings = np.where(self.is_log, np.exp(self.upper.clip(max=700)), np.inf)
        degree = model.adjacency.degree() * (2 if penalty.l2 or penalty.group else 1)
        self.degrees = np.where(self.is_weight, degree, 1)
        self.degrees[self.has_role(Role.RATE)] = model.baseline.degree()

    def read(self) -> Vector:
        return joined(p.raw.abs() if p.role in LINEAR else p.raw.exp() for p in self.pieces)

    @torch.no_grad()
    def write(self, point: Vector) -> None:
        for part, own in self.split(point).items():
            part.raw.copy_(own if part.role in LINEAR else own.log())

    def __call__(self, values: Vector) -> Point:
        """The point at ``values``, which the model keeps. Where none exists, its loss is inf."""
        size = len(self.ceilings)
        values = np.append(values[:size].clip(max=self.ceilings), values[size:])
        self.write(values)
        self.passes += 1
        try:
            terms = store_sums.totals(self.model, self.events, self.terms)
        except OutOfRange as error:
            self.refusal = str(error)
            return Point(values, math.inf, values, values)
        logs, integral = (term / self.events.num_scored for term in terms)
        if smooth := Penalty(**{**vars(self.penalty), "nuclear": 0.0}):
            integral = integral + smooth.of(self.model.adjacency)
        loss = (integral - logs).item()
        if not math.isfinite(loss):
            return Point(values, math.inf, values, values)
        gains, costs = (self.gradient(term, retain_graph=True) for term in (logs, integral))
        self._place_shapes(values[:size], gains, costs)
        gains, costs = gains.clip(min=0), costs.clip(min=0)  # against rounding
        return Point(values, loss if np.isfinite(gains + costs).all() else math.inf, gains, costs)

    def terms(self, events: Events) -> tuple[Tensor, Tensor]:
        """Σ log λ and Σ ∫ λ."""
        response = intensities.response(self.model, events)
        return intensities.log_sum(self.model, response), intensities.integral(self.model, response)

    def memory(self) -> list[Vector]:
        """What its steps carry from one to the next, for a checkpoint."""
        return []

    def step(self, point: Point) -> Vector:
        """The minoriser's maximum. The inequality of means parts the factors of each product."""
        return (point.values * point.ratios() ** (1 / self.degrees)).clip(self.floors)

    def _place_shapes(self, values: Vector, gains: Vector, costs: Vector) -> None:
        """A decay β adds n log β − β (L + E): n children, their lags L, and the edges' slope E.

        Any n gives the same gradient, and a larger one a shorter step. So that form serves every
        other shape too, as the EM gradient algorithm (Lange, 1995).
        """
        counts, runs = values * gains, self.model.kernel.runs()
        owners = {part: (member.per_pair, run) for member, run in runs for part in member.parts()}
        for part, piece in self.pieces.items():
            if part.role in LINEAR:
                continue
            derivs, children = gains[piece] - costs[piece], np.ones(1)
            derivs[(derivs > 0) & (values[piece] >= self.ceilings[piece])] = 0
            derivs[(derivs < 0) & (values[piece] <= self.floors[piece])] = 0
            if part in owners:
                children = self._children(counts, owners[part][0])[..., owners[part][1]].ravel()
            children = np.maximum(children, derivs / (1 - 1 / MAX_RATIO))
            children = np.maximum(children, -derivs / (MAX_RATIO - 1))
            gains[piece] = children / values[piece]
            costs[piece] = (children - derivs) / values[piece]

    def _children(self, counts: Vector, per_pair: bool) -> Vector:
        """``[K]`` or ``[D, D, K]``, the share of the events that each component triggers."""
        count, types = self.model.kernel.components, self.model.num_types * per_pair
        if count == 1 and not per_pair:
            return 1 - counts[self.has_role(Role.RATE)].sum(keepdims=True)
        size = (types, types, count) if per_pair else (count,)
        if self.model.adjacency.varies_by:  # whose weights have other axes
            return np.full(size, 1 / math.prod(size))
        own = (x for p, x in self.pieces.items() if "component" in p.axes and p.role in LINEAR)
        return sum((counts[each].reshape(-1, *size).sum(0) for each in own), np.zeros(size))
