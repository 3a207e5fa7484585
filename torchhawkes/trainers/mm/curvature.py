"""A guess at the likelihood's curvature, for quasi-Newton steps in the parameters' square roots.

The minoriser's curvature is that of data with known parents, and is far too high for a weight that
is never a likely parent. So for a linear model it is scaled by each weight's typical share of an
event's intensity. What that leaves out is nearly one stiff direction for each target type, its
total rate, which is added back exactly.
"""

from collections.abc import Callable

import numpy as np
import torch

from torchhawkes.checks import as_numpy
from torchhawkes.kernels import forms
from torchhawkes.models.adjacency import Dense, Sparse
from torchhawkes.optim import Vector
from torchhawkes.trainers.mm.surrogate import Point, Surrogate

LEAST_SHARE = 1e-4
LEAST_BASELINE_SHARE = 0.01


class Curvature:
    def __init__(self, surrogate: Surrogate) -> None:
        self.surrogate, model = surrogate, surrogate.model
        self.rows = np.full(len(surrogate.floors), model.num_types)  # each entry's target, if any
        self.halves: Vector | None = None
        if isinstance(model.adjacency, Dense | Sparse) and model.space is None:
            baseline, types = surrogate.pieces["baseline.rate"], np.arange(model.num_types)
            self.rows[baseline] = np.resize(types, baseline.stop - baseline.start)
            targets = (
                as_numpy(model.adjacency.edges[:, 0])
                if isinstance(model.adjacency, Sparse)
                else types
            )
            self.rows[surrogate.is_weight] = targets.repeat(
                surrogate.is_weight.sum() // len(targets)
            )
            self.halves = self._halves()

    def inverse(self, point: Point, roots: Vector) -> Callable[[Vector], Vector]:
        """The product with the guess's inverse."""
        _, _, pulls, costs = point
        stiffness = 4 * self.surrogate.degrees * np.maximum(costs, (costs + pulls) / 2)
        if self.halves is None:
            steps = _inverted(stiffness)
            return lambda vector: steps * vector
        if self.surrogate.is_decay.any():
            self.halves = self._halves()
        shares = (point.values / (point.values + self.halves)).clip(min=LEAST_SHARE)
        steps = _inverted(shares * stiffness + 2 * np.abs(costs - pulls))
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
        part = next(part for name, part in surrogate.parts.items() if name.startswith("adjacency"))
        mean = model.mean_impact()
        rates = as_numpy(events.counts).clip(min=0.5) / events.duration
        swings = as_numpy(part.scale * heights * mean).ravel().clip(min=1e-100)
        halves[surrogate.is_weight] = rates[self.rows[surrogate.is_weight]] / swings
        is_constant = model.baseline.num_levels == 1
        halves[surrogate.pieces["baseline.rate"]] = 1 / LEAST_BASELINE_SHARE if is_constant else 1
        return halves


def _inverted(values: Vector) -> Vector:
    return np.divide(1, values, out=np.zeros_like(values), where=values > 1e-200)
