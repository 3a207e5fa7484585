"""The posterior's density, in coordinates that have no bounds."""

import math

import numpy as np
from scipy.special import expit

from torchhawkes.analysis.posterior.priors import Prior, Priors
from torchhawkes.checks import as_numpy
from torchhawkes.data import Events
from torchhawkes.losses import NLL
from torchhawkes.models import Hawkes
from torchhawkes.optim import Vector
from torchhawkes.optim.hamiltonian import Gaussian, curvature_at
from torchhawkes.trainers import Newton

WALL = 2.0  # the width over which a bound is rounded off, in an entry's standard deviations


class Density:
    """Minus the log posterior of a model, with its gradient. It overwrites the model's values.

    A coordinate equals its parameter's ``raw`` far from any bound, where a long record's posterior
    is Gaussian. Near a bound it turns into a logarithm, so a chain never meets a wall.
    """

    def __init__(self, model: Hawkes, events: Events, priors: Priors) -> None:
        self.objective = objective = Newton(NLL()).objective(model, events)
        self.prior, self.nats = (
            Prior(objective, model, events, priors),
            objective.size * objective.scale,
        )
        self.start, self.is_free = objective.read(), np.ones(sum(objective.sizes), bool)
        adjacency = model.adjacency
        if adjacency.mask is not None and adjacency.quantity in objective.pieces:
            self.is_free[objective.pieces[adjacency.quantity]] = as_numpy(adjacency.mask).ravel()
        self.lower, self.upper = self.prior.lower[self.is_free], self.prior.upper[self.is_free]
        self.widths = np.ones(self.is_free.sum())

    def __call__(self, free: Vector) -> tuple[float, Vector]:
        above, below = (
            expit((free - self.lower) / self.widths),
            expit((self.upper - free) / self.widths),
        )
        point, slopes = self.raw(free), above * below
        if not (slopes.min() > 0 and np.abs(point[self.objective.is_log]).max(initial=0) < 100):
            return math.inf, 0 * free
        (loss, pulls), (value, gradient) = self.objective(point), self.prior(point)
        # The map's slope is ``slopes`` times a constant, which is one unless both bounds are near.
        constant = -np.expm1((self.lower - self.upper) / self.widths)
        gradient = (self.nats * pulls + gradient)[self.is_free] * slopes * constant
        return self.nats * loss + value - np.log(slopes).sum(), gradient + (
            above - below
        ) / self.widths

    def raw(self, free: Vector) -> Vector:
        """The objective's point at these coordinates."""
        inside, point = free.clip(self.lower, self.upper), self.start.copy()
        low, high = (
            np.log1p(np.exp(-np.abs(free - end) / self.widths)) for end in (self.lower, self.upper)
        )
        point[self.is_free] = inside + self.widths * (low - high)
        return point

    def laplace(self) -> Gaussian:
        """Settle the coordinates, and return the Gaussian that matches the density at its mode."""
        from scipy.optimize import minimize

        def scaled(steps: Vector) -> tuple[float, Vector]:
            value, gradient = self(mode + self.widths * steps)
            return min(value - first, 1e6), self.widths * gradient

        for _ in range(2):  # the widths at the model's own values may be far from those at the mode
            gradient = self.objective(self.start, must_exist=True)[1]
            steps = self.objective.natural_steps(self.start, gradient)[self.is_free]
            self.widths = np.minimum(WALL * steps / self.nats**0.5, 0.5)
            self.widths = np.minimum(self.widths, (self.upper - self.lower) / 4)
            mode = self.start[self.is_free].clip(self.lower, self.upper)
            if not math.isfinite(first := self(mode)[0]):
                raise ValueError("The priors rule out the model's values. Widen them.")
            options = {"ftol": 1e-7, "gtol": 1e-3, "maxiter": 500, "maxcor": 30}
            steps = minimize(scaled, 0 * mode, jac=True, method="L-BFGS-B", options=options).x
            mode = mode + self.widths * steps
            self.start = self.raw(mode)
        return curvature_at(self, mode, self.widths / 4)
