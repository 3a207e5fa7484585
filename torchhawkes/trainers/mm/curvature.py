"""A guess at the likelihood's curvature, for quasi-Newton steps in the parameters' square roots.

The minoriser's curvature is that of data with known parents, and is far too high for a weight that
is never a likely parent. So for a linear model it is scaled by each weight's typical share of an
event's intensity. What that leaves out is nearly one stiff direction for each target type, its
total rate, which is added back exactly.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from torchhawkes.core.checks import as_numpy
from torchhawkes.core.parameters import Role
from torchhawkes.kernels import forms
from torchhawkes.optim import Vector
from torchhawkes.optim.accelerated_mm import Point
from torchhawkes.trainers.mm.surrogate import Surrogate
from torchhawkes.trainers.objective import targets

LEAST_SHARE = 1e-4
LEAST_BASELINE_SHARE = 0.01


class Curvature:
    def __init__(self, surrogate: Surrogate) -> None:
        self.surrogate, model = surrogate, surrogate.model
        self.halves: Vector | None = None
        self.weights: list[Any] = [part for part in surrogate.pieces if part.role is Role.WEIGHT]
        if self.weights and not (model.space or model.adjacency.varies_by):
            # Each entry's target, if the intensity is linear in it.
            self.rows = np.where(surrogate.is_log, model.num_types, targets(surrogate, model))
            self.halves = self._halves()

    def inverse(self, point: Point, roots: Vector) -> Callable[[Vector], Vector]:
        """The product with the guess's inverse."""
        _, _, gains, costs = point
        stiffness = 4 * self.surrogate.degrees * np.maximum(costs, (costs + gains) / 2)
        if self.halves is None:
            steps = _inverted(stiffness)
            return lambda vector: steps * vector
        if self.surrogate.is_log.any():
            self.halves = self._halves()
        shares = (point.values / (point.values + self.halves)).clip(min=LEAST_SHARE)
        steps = _inverted(shares * stiffness + 2 * np.abs(costs - gains))
        count = self.surrogate.model.num_types
        stiff = 2 * roots * costs * (self.rows < count)
        totals = np.bincount(self.rows, point.values * costs + stiff**2 * steps).astype(float)

        def product(vector: Vector) -> Vector:  # by Sherman and Morrison's formula
            along = np.bincount(self.rows, stiff * steps * vector) * _inverted(totals)
            return steps * (vector - stiff * along[self.rows])

        return product

    @torch.no_grad()
    def _halves(self) -> Vector:
        """The value at which each entry's swings would be half of its target's intensity."""
        surrogate = self.surrogate
        model, events, halves = surrogate.model, surrogate.events, np.full(len(self.rows), 1e-300)
        knots = model.kernel.knots(max(events.span, 1e-300))
        squares = model.kernel.density(forms.nodes(knots)).double().square()
        weights = forms.node_weights(knots)
        heights = torch.einsum("bn,bn...->...", weights, squares)  # ∫ g², for each component
        part = self.weights[0]
        mean = model.mean_impact()
        rates = as_numpy(events.counts).clip(min=0.5) / events.duration
        swings = as_numpy(part.scale * heights * mean).ravel().clip(min=1e-100)
        halves[surrogate.is_weight] = rates[self.rows[surrogate.is_weight]] / swings
        is_constant = model.baseline.is_steady
        halves[surrogate.has_role(Role.RATE)] = 1 / LEAST_BASELINE_SHARE if is_constant else 1
        return halves


def _inverted(values: Vector) -> Vector:
    return np.divide(1, values, out=np.zeros_like(values), where=values > 1e-200)
